"""Methods by name."""

import functools
import importlib
import pkgutil
from collections.abc import Iterator

from .. import methods
from .base import Method


def _descendants(cls: type[Method]) -> Iterator[type[Method]]:
    for child in cls.__subclasses__():
        yield child
        yield from _descendants(child)


@functools.cache
def _import_all() -> None:
    for module in pkgutil.walk_packages(methods.__path__, f"{methods.__name__}."):
        importlib.import_module(module.name)


def named_methods() -> dict[str, Method]:
    """The presets of every method, so that a new module needs no entry in any list."""
    _import_all()
    classes = [cls for cls in _descendants(Method) if "presets" in vars(cls)]  # type: ignore[type-abstract]
    return dict(sorted(item for cls in classes for item in cls.presets().items()))


def method_named(name: str) -> Method:
    known = named_methods()
    if name.lower() not in known:
        raise ValueError(f"no method {name[:40]!r} for --method: use {', '.join(known)}")
    return known[name.lower()]
