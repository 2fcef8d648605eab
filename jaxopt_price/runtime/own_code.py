"""Find a user's own code in a call, and tell whether it still does what it did.

It is traced at each call. Two traces with the same `fingerprint` share a program.
"""

import itertools
import re
import sys
from abc import ABCMeta
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from . import keys, memo, sources
from .tiling import trace_tile

_ADDRESS = re.compile("0x[0-9a-f]+")
_unique = itertools.count()
# The members of each class when it was last found unpatched, which spares most calls the search.
_unpatched: dict[type, list[Any] | None] = {}


def _is_as_written(cls: type, name: str, member: Any) -> bool:
    fn = getattr(member, "__func__", getattr(member, "fget", member))
    if name.startswith("__") or not callable(fn):
        return True
    # The code and the globals show where it was defined. A name could be copied, as by `wraps`.
    place = getattr(getattr(fn, "__code__", None), "co_qualname", None)
    return place == f"{cls.__name__}.{name}" and fn.__globals__["__name__"] == cls.__module__


def patches(classes: Iterable[type] | None = None) -> list[Any]:
    """The functions that were put into these of our methods and models, or into any of them."""
    if classes is None:
        ours = [vars(x) for name, x in list(sys.modules.items()) if sources.is_ours(name)]
        every = (x for names in ours for x in list(names.values()) if isinstance(x, ABCMeta))
        classes = dict.fromkeys(x for x in every if sources.is_ours(x.__module__))
        _unpatched.clear()
    found: list[Any] = []
    for cls in classes:
        if _unpatched.get(cls) != (members := [*vars(cls).values()]):
            own = [x for name, x in vars(cls).items() if not _is_as_written(cls, name, x)]
            _unpatched[cls], found = None if own else members, found + own
    return found


def _nodes(treedef: Any) -> Iterator[Any]:
    """Each node's class and static fields, but nothing inside the likes of `LocalVol`."""
    node = treedef.node_data()
    if node is not None and hasattr(node[0], "_sample_call"):
        yield node[0], None
    elif node is not None:
        yield node
        for child in treedef.children():
            yield from _nodes(child)


@memo.cached
def survey(treedef: Any) -> tuple[list[type], bool, bool]:
    """A pytree's methods and models, whether it has a user's class, and any of their code."""
    nodes = list(_nodes(treedef))
    bases = {x for kind, _ in nodes for x in kind.__mro__ if isinstance(x, ABCMeta)}
    classes: list[type] = [x for x in bases if sources.is_ours(x.__module__)]
    return classes, keys.describe(nodes) is None, keys.describe(treedef) is None


def _value(x: Any) -> Hashable:
    """A value in a jaxpr, in a form that can be compared."""
    if isinstance(x, core.ClosedJaxpr | core.Jaxpr):  # in JAX 0.12 the two classes are one
        return _equations(getattr(x, "jaxpr", x)), _value(getattr(x, "consts", ()))
    if isinstance(x, tuple | list):
        return tuple(map(_value, x))
    if isinstance(x, jax.core.Tracer):
        return next(_unique)
    if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            x = jax.random.key_data(x)
    if hasattr(x, "__array__") and not isinstance(x, type):
        return np.shape(x), hash(np.asarray(x).tobytes())
    return _ADDRESS.sub("", repr(x))


def _equations(jaxpr: Any) -> Hashable:
    places = dict(zip([*jaxpr.constvars, *jaxpr.invars], itertools.count()))

    def operands(atoms: Any) -> Hashable:
        return tuple(_value(x.val) if isinstance(x, core.Literal) else places[x] for x in atoms)

    found = []
    for equation in jaxpr.eqns:
        settings = list((params := equation.params).values())
        if equation.primitive.name == "map_rows":
            types = (x.aval for x in equation.invars)
            row = [jax.ShapeDtypeStruct(x.shape[params["rank"] :], x.dtype) for x in types]
            settings = trace_tile(params["kernel"], params["kernel"].tile, row).jaxpr
        found.append((equation.primitive, operands(equation.invars), _value(settings)))
        places.update(zip(equation.outvars, itertools.count(len(places))))
    return hash((*found, operands(jaxpr.outvars)))


def fingerprint(fn: Callable[..., Any], *args: Any) -> Hashable:
    """A value that changes if `fn` traces to anything else, on arguments of these types."""
    with jax.numpy_dtype_promotion("standard"):
        # A new function each time, or JAX would give the trace that it has kept.
        return _value(jax.make_jaxpr(lambda *x: fn(*x))(*args))


def held_functions(tree: Any) -> Hashable:
    """The fingerprints of the functions that the nodes of a pytree hold."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda x: hasattr(x, "_sample_call"))
    calls = (x._sample_call() for x in nodes if hasattr(x, "_sample_call"))

    def as_traced(x: Any) -> Any:  # in a kernel, a Python number is a float
        dtype = jax.dtypes.canonicalize_dtype(getattr(x, "dtype", float))
        return jax.ShapeDtypeStruct(np.shape(x), dtype)

    return tuple(fingerprint(fn, *jax.tree.map(as_traced, args)) for fn, *args in calls)
