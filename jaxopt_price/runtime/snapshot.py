"""What some objects hold, to tell later whether any of it has changed. This does not import JAX."""

import builtins
import collections
import functools
import gc
import itertools
import operator
import os
import sys
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

_PACKAGE = __name__.partition(".")[0]
_PLAIN = frozenset((type(None), bool, int, float, complex, str, bytes, range, types.CodeType))
_HOLDERS = (
    *(tuple, list, set, frozenset, collections.deque, collections.UserDict),
    *(functools.partial, property, staticmethod, classmethod),
    *(types.CellType, types.MethodType, types.MappingProxyType, types.SimpleNamespace),
)
# Python writes these into a namespace when it first needs them.
_BOOKKEEPING = ("__slotnames__", "__annotations__", "__annotations_cache__", "__warningregistry__")
# Libraries whose functions give the same result for the same arguments.
_PURE = ("jax", "jaxlib", "math", "builtins", _PACKAGE)
# A function that uses one of these can read state that a snapshot cannot see.
_OPAQUE_READERS = frozenset(("open", "load", "input", "eval", "exec", "globals", "__import__"))
_MAX_OBJECTS = 100_000
_ABSENT = object()

# The containers that our modules leave empty, for others to fill.
_registries: list[Any] = []

_joined = itertools.chain.from_iterable
_parts = operator.attrgetter("__code__", "__defaults__", "__kwdefaults__")


def _same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and type(a) in _PLAIN and repr(a) == repr(b))


def _identical(now: list[Any], then: list[Any]) -> bool:
    return len(now) == len(then) and all(map(operator.is_, now, then))


def _namespace(x: Any) -> dict[str, Any]:
    """`vars(x)` itself: a class gives only a view of it, which is many times slower to read."""
    names: dict[str, Any] = gc.get_referents(vars(x))[0] if isinstance(x, type) else vars(x)
    return names


def _content(x: Any) -> Any:
    """A fingerprint of an array or of a library's object, or None if it cannot be taken."""
    if _is_array(x):
        return x.shape, x.dtype, hash(x.tobytes())
    import pickle

    try:
        return hash(pickle.dumps(x))
    except Exception:  # an object may refuse in any way
        return None


def _is_array(x: Any) -> bool:
    return issubclass(type(x), getattr(sys.modules.get("numpy"), "ndarray", ()))


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)


class Snapshot:
    """The state of `roots`, and of whatever they lead to.

    `reads(module)` says whether to look into the instances and the names of the module so called,
    and `enters(module)` into its functions and classes. Containers, arrays and closures are always
    looked into, unless in `skipped`. Of the classes and modules in `shallow`, the names are watched
    but not what they lead to. `complete` is False if something was met that could change unseen.
    """

    def __init__(
        self,
        roots: Iterable[Any],
        reads: Callable[[str], bool],
        enters: Callable[[str], bool],
        skipped: Iterable[Any] = (),
        shallow: Iterable[Any] = (),
    ) -> None:
        self.complete = True
        self._reads, self._enters = reads, enters
        self._namespaces = [_namespace(x) for x in shallow]
        self._tables: list[dict[Any, Any]] = []  # those of them whose keys are data
        self._globals: list[tuple[Mapping[str, Any], str, Any]] = []
        self._functions: list[types.FunctionType] = []
        self._holders: list[Any] = []
        self._contents: list[tuple[Any, Any]] = []
        met, waiting = {id(x): x for x in skipped}, collections.deque(roots)
        while waiting and len(met) < _MAX_OBJECTS:
            x = waiting.popleft()
            if type(x) not in _PLAIN and id(x) not in met:
                met[id(x)] = x
                waiting.extend(self._visit(x))
        self.complete &= not waiting
        self._held, self._entries = self._read_held(), self._read_entries()
        self._copies = [dict(x) for x in self._namespaces]

    @classmethod
    def of_module(cls, module: types.ModuleType) -> "Snapshot":
        """A module's names, and what it defines."""
        values = [x for name, x in vars(module).items() if not name.startswith("__")]
        _registries.extend(x for x in values if type(x) in (dict, list, set) and not x)
        is_this = module.__name__.__eq__
        return _OfModule(values, is_this, is_this, _registries, [module])

    def _visit(self, x: Any) -> Iterable[Any]:
        """Record an object, and give what it leads to."""
        kind = type(x)
        if kind is types.FunctionType:
            return self._visit_function(x)
        if issubclass(kind, types.ModuleType):
            self.complete &= x.__name__.partition(".")[0] in _PURE
            return ()
        if issubclass(kind, type):
            if not self._enters(str(x.__module__)):
                return self._pass_over(x.__module__)
            self._namespaces.append(_namespace(x))
            own = (y for name, y in vars(x).items() if name[:2] != "__" or callable(y))
            return [*own, *x.__bases__]
        if issubclass(kind, dict):
            self._namespaces.append(x)
            self._tables.append(x)
            return [*x.values(), kind]
        if _is_array(x):
            self._contents.append((x, _content(x)))
            return x.ravel().tolist() if x.dtype == object else ()
        module = str(kind.__module__)
        is_known = issubclass(kind, _HOLDERS) or module.partition(".")[0] == _PACKAGE
        # A library's object, such as a data frame, has caches that change whenever it is read.
        is_library = not is_known and self._reads(module) and not self._enters(module)
        if is_library and (content := _content(x)) is not None and content == _content(x):
            self._contents.append((x, content))
            self.complete = False
            return [getattr(x, "__dict__", {}).get("__wrapped__")]
        if is_known or self._reads(module) or x is os.environ:
            # Asking for an instance's dictionary makes it, which would later pass for a change.
            getattr(x, "__dict__", None)
            self._holders.append(x)
            # An extension's type may keep its numbers where Python cannot see them.
            self.complete &= is_known
            return gc.get_referents(x)
        if kind is types.BuiltinFunctionType:
            return [x.__self__]
        wrapped = getattr(x, "__dict__", {}).get("__wrapped__")
        self.complete &= wrapped is not None or kind.__name__ == "ArrayImpl"
        return [*self._pass_over(module), wrapped]

    def _pass_over(self, module: Any) -> Iterable[Any]:
        self.complete &= str(module).partition(".")[0] in _PURE
        return ()

    def _visit_function(self, fn: types.FunctionType) -> Iterable[Any]:
        module = str(fn.__globals__.get("__name__"))
        given = [*(fn.__closure__ or ()), *(fn.__defaults__ or ()), fn.__kwdefaults__]
        if not self._enters(module):
            return [*self._pass_over(module), *given]
        self._functions.append(fn)
        return [*given, *self._visit_globals(fn)]

    def _visit_globals(self, fn: types.FunctionType) -> Iterator[Any]:
        names = set(_names(fn.__code__))
        self.complete &= names.isdisjoint(_OPAQUE_READERS)
        yield vars(fn)
        # A name that is no global may be a module that the function imports for itself.
        imported = [sys.modules[x] for x in names - fn.__globals__.keys() if x in sys.modules]
        yield from imported
        spaces = [fn.__globals__, *(vars(x) for x in imported if self._is_open(x))]
        for space in spaces:
            for name in names:
                x = space.get(name, _ABSENT)
                if x is not _ABSENT or hasattr(builtins, name):
                    self._globals.append((space, name, x))
                if self._is_open(x) and not any(vars(x) is known for known in spaces):
                    spaces.append(vars(x))
                if x is not _ABSENT:
                    yield x

    def _is_open(self, x: Any) -> bool:
        return isinstance(x, types.ModuleType) and (x is os or self._reads(x.__name__))

    def _read_held(self) -> list[Any]:
        return [*gc.get_referents(*self._holders), *_joined(map(_parts, self._functions))]

    def _read_entries(self) -> list[Any]:
        # Each is one step for Python, so that another thread cannot resize a dictionary meanwhile.
        return [*_joined(self._tables), *gc.get_referents(*self._namespaces)]

    def _counts(self, name: Any, known: Mapping[Any, Any]) -> bool:
        return name not in _BOOKKEEPING

    def changes(self) -> list[Any]:
        """An empty list if nothing has changed, and otherwise a list that identifies the change."""
        found: list[Any] = []
        if not _identical(held := self._read_held(), self._held):
            pairs = itertools.zip_longest(held, self._held, fillvalue=_ABSENT)
            found += [id(now) for now, then in pairs if not _same(now, then)]
        if not _identical(self._read_entries(), self._entries):
            found += [
                (name, id(now.get(name)))
                for now, then in zip(map(dict, self._namespaces), self._copies, strict=True)
                for name in {**then, **now}
                if not _same(now.get(name, _ABSENT), then.get(name, _ABSENT))
                and self._counts(name, then)
            ]
        for space, name, x in self._globals:
            if not _same(space.get(name, _ABSENT), x):
                found.append((name, id(space.get(name))))
        return found + [now for x, then in self._contents if (now := _content(x)) != then]


class _OfModule(Snapshot):
    def _visit_globals(self, fn: types.FunctionType) -> Iterator[Any]:
        return iter(())

    def _counts(self, name: Any, known: Mapping[Any, Any]) -> bool:
        # A package gains a name with each submodule. Only one that hides a builtin can matter.
        is_new = "__spec__" in known and name not in known and not hasattr(builtins, name)
        return super()._counts(name, known) and not is_new
