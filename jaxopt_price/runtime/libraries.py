"""Detect patches to the libraries that programs are traced through. This imports none of them."""

import functools
import hashlib
import operator
import sys
import types
from typing import Any

_LIBRARIES = frozenset(("jax", "jaxlib", "numpy", "ml_dtypes", "scipy", "opt_einsum"))
# Importing JAX loads each of these, so their digest is the same in every unpatched process.
_PUBLIC = (
    *("jax", "jax.numpy", "jax.numpy.linalg", "jax.lax", "jax.lax.linalg", "jax.random"),
    *("jax.tree", "numpy", "numpy.linalg", "math"),
)

# For each of them: the values last seen, the digest of their origins, and those from outside.
_seen: dict[str, tuple[list[Any], bytes, list[Any]]] = {}


def _origin(x: Any) -> tuple[str, str]:
    """The module that a value comes from, and which of its values it is."""
    kind = type(x)
    if kind is types.FunctionType:
        # The globals show where it was defined. Its name could be copied, as by functools.wraps.
        return str(x.__globals__.get("__name__")), x.__qualname__
    if kind is functools.partial:
        return _origin(x.func)
    if kind is types.MethodType:
        return _origin(x.__func__)
    if kind.__name__ in ("PjitFunction", "custom_jvp") and hasattr(x, "__wrapped__"):
        return _origin(x.__wrapped__)
    if kind in (int, float):
        return "builtins", repr(x)
    if issubclass(kind, type):
        return str(x.__module__), x.__name__
    if (module := str(kind.__module__)) == "unittest.mock":
        return module, kind.__name__
    return module, str(getattr(x, "__name__", kind.__name__)) if callable(x) else kind.__name__


def _is_outsider(module: str) -> bool:
    top = module.partition(".")[0]
    return top == "unittest" or not (top in _LIBRARIES or top in sys.stdlib_module_names)


def _inspect(name: str) -> tuple[list[Any], bytes, list[Any]]:
    space = dict(vars(sys.modules[name])) if name in sys.modules else {}
    values, known = list(space.values()), _seen.get(name)
    if known and len(known[0]) == len(values) and all(map(operator.is_, known[0], values)):
        return known
    origins = {
        key: _origin(x)
        for key, x in space.items()
        if not key.startswith("_") and not issubclass(type(x), types.ModuleType)
    }
    outsiders = [(f"{name}.{k}", id(space[k])) for k, x in origins.items() if _is_outsider(x[0])]
    digest = hashlib.sha256(repr(sorted(origins.items())).encode()).digest()
    _seen[name] = found = values, digest, outsiders
    return found


def patches() -> list[Any]:
    """The public names of JAX, NumPy and `math` that hold somebody else's code."""
    return [x for name in _PUBLIC for x in _inspect(name)[2]]


def digest() -> str:
    """A digest that changes if a public name gets another number, or another library function."""
    return hashlib.sha256(b"".join(_inspect(name)[1] for name in _PUBLIC)).hexdigest()


def inner_patches() -> list[str]:
    """Like `patches`, for every module of JAX. It is too slow to run when loading a program."""
    return [
        f"{name}.{key}"
        for name, module in list(sys.modules.items())
        if name.startswith("jax.")
        for key, x in list(getattr(module, "__dict__", {}).items())
        if type(x) is types.FunctionType or type(x).__module__ == "unittest.mock"
        if _is_outsider(_origin(x)[0])
    ]
