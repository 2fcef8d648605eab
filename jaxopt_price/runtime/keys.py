"""The name under which a program is saved: a digest of all that its machine code depends on."""

import dataclasses
import datetime
import enum
import functools
import hashlib
import os
import platform
import subprocess
import sys
import types
from importlib.metadata import version
from typing import Any

import jax
import jaxlib
import numpy as np

from . import sources

_PLAIN = (type(None), bool, int, float, str, bytes, datetime.date, datetime.datetime)
# Settings that do not affect a program. All others are part of the key, so that one added by a
# later release of JAX is safe by default.
_IDLE_SETTINGS = ("cache", "log", "traceback", "num_cpu_devices", "async_dispatch", "platform")
_PROCESSOR_FIELDS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU part", "isa")


class _ForeignError(Exception):
    """A value, such as a user's function, whose behaviour this package's source does not fix."""


def _class(cls: type) -> str:
    if cls in (tuple, list, dict, type(None)):
        return cls.__name__
    module = sys.modules.get(cls.__module__)
    if not sources.is_ours(cls.__module__) or vars(module).get(cls.__name__) is not cls:
        raise _ForeignError(cls)
    return f"{cls.__module__}.{cls.__name__}"


def _function(fn: types.FunctionType) -> str:
    # The globals show where it was defined. Its name could be copied, as by functools.wraps.
    module = fn.__globals__.get("__name__", "")
    if not sources.is_ours(module):
        raise _ForeignError(fn)
    cells = [cell.cell_contents for cell in fn.__closure__ or ()]
    place = fn.__code__.co_qualname, repr(list(fn.__code__.co_positions()))
    return _text((module, place, cells, fn.__defaults__, fn.__kwdefaults__))


def _text(x: Any) -> str:
    if type(x) in _PLAIN or isinstance(x, np.dtype | np.generic):
        return repr(x)
    if isinstance(x, type):
        return _class(x)
    if isinstance(x, types.FunctionType):
        return _function(x)
    if isinstance(x, jax.tree_util.PyTreeDef):
        return _text((x.node_data(), x.children()))
    if type(x) is functools.partial:
        return _text((x.func, x.args, x.keywords))
    kind = _class(type(x))
    if isinstance(x, enum.Enum):
        return f"{kind}.{x.name}"
    if dataclasses.is_dataclass(x):
        x = [getattr(x, field.name) for field in dataclasses.fields(x)]
    if isinstance(x, dict):
        x = list(x.items())
    if not isinstance(x, tuple | list):
        raise _ForeignError(x)
    return f"{kind}({','.join(map(_text, x))})"


def describe(x: Any) -> str | None:
    """Text that two values share only if they trace alike; None if it holds a user's code."""
    try:
        return _text(x)
    except _ForeignError:
        return None


def _processor() -> str:
    try:
        if sys.platform == "darwin":
            command = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
            return subprocess.run(command, capture_output=True, text=True).stdout
        with open("/proc/cpuinfo") as file:
            lines = file.read(16_384).split("\n\n")[0].splitlines()
        return "".join(x for x in lines if x.partition(":")[0].strip() in _PROCESSOR_FIELDS)
    except OSError:
        return platform.processor()


@functools.cache
def _installation() -> str:
    versions = jax.__version__, jaxlib.__version__, np.__version__, version("optax")
    return repr((versions, sys.version_info[:2], sys.platform, platform.machine(), _processor()))


def key(description: str, devices: list[Any]) -> str | None:
    """The name for a program, or None if the source of the running code cannot be known."""
    if (source := sources.digest()) is None:
        return None
    code = source, _installation()
    settings = sorted(
        (name, repr(value))
        for name, value in jax.config.values.items()
        if not any(f"_{word}" in name for word in _IDLE_SETTINGS)
    )
    hardware = [(x.id, x.platform, x.device_kind, x.client.platform_version) for x in devices]
    parts = description, code, settings, hardware, os.environ.get("XLA_FLAGS", "")
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:40]
