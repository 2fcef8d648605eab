"""Every public name has a docstring that mentions each of its parameters or fields."""

import dataclasses
import enum
import inspect
import re

import pytest

import jaxopt_price as jp


def parameters(function):
    names = inspect.signature(function).parameters
    return [name for name in names if name not in ("self", "cls") and not name.startswith("_")]


def fields(cls):
    if issubclass(cls, enum.Enum):
        return list(cls.__members__)
    if dataclasses.is_dataclass(cls):
        return [x.name for x in dataclasses.fields(cls) if not x.name.startswith("_")]
    return getattr(cls, "_fields", [])


def faults(label, doc, names):
    # A dataclass without a docstring is given its signature as one.
    if not doc or doc.startswith(f"{label}("):
        return [f"{label} has no docstring"]
    prose = doc.partition(">>>")[0]
    return [f"{label} does not mention {x}" for x in names if not re.search(rf"\b{x}\b", prose)]


def method_faults(cls):
    """An override may rely on the docstring of the method that it replaces."""
    ours = [x for x in cls.__mro__ if x.__module__.startswith(jp.__name__)]
    names = {name for x in ours for name in vars(x) if not name.startswith("_")}
    for name in sorted(names - set(fields(cls))):
        member = getattr(cls, name)
        if inspect.isroutine(member) or isinstance(member, property):
            doc = "\n".join(getattr(x, name).__doc__ or "" for x in ours if name in vars(x))
            wanted = [] if isinstance(member, property) else parameters(member)
            yield from faults(f"{cls.__name__}.{name}", doc.strip(), wanted)


@pytest.mark.parametrize("name", sorted(jp.__all__))
def test_a_public_name_documents_its_parameters_and_fields(name):
    public = getattr(jp, name)
    if inspect.isclass(public):
        found = [*faults(name, public.__doc__, fields(public)), *method_faults(public)]
    else:
        found = faults(name, public.__doc__, parameters(public))
    assert not found, "\n".join(found)
