"""The present state of users' objects: the values to trace, and a key for all the rest.

`jax.jit` identifies an object that is not a pytree by its hash, which stays the same when its
attributes change, and so would reuse a program compiled for the old values. A snapshot walks
through the attributes instead. Arrays and floats become arguments of the program; all else goes
into the key by which `programs.py` finds the program.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import pickle
import types
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
import scipy.sparse

from fwjax._support.arrays import as_new, as_real
from fwjax._support.hoist import ByIdentity, Opaque
from fwjax._support.labels import is_labelled

# Makes a copy of an object that holds tracers in place of the snapshot's values. It is None for an
# object that holds none of those values, and so needs no copy.
Builder: TypeAlias = Callable[[Sequence], Any] | None

# Each traced number is an argument of the compiled program, so longer lists are compiled in.
MAX_TRACED_LIST = 32


class Tracing(enum.IntEnum):
    """What is traced in an object. Everything else is compiled in, and so is part of the key."""

    NOTHING = 0
    ARRAYS = 1
    ARRAYS_AND_FLOATS = 2


class Snapshot:
    """Reads `objects` and all that they hold.

    Attributes:
        values: the arrays and floats to trace.
        key: equal for two snapshots that can share a program, for as long as `owners` live.
        owners: the functions and other objects that the key holds only by their `id`.
        digests: the contents of the untraced arrays, frames and the like, by their `id`.
        copies: weak references to the copies that `rebuilt` has made.
        has_cycle: whether an object holds itself, in which case it cannot be copied.
    """

    def __init__(self, objects: Sequence, tracing: Tracing) -> None:
        self.values: list = []
        self.owners: list = []
        self.digests: dict[int, bytes] = {}
        self.copies: list[weakref.ref] = []
        self._objects = objects
        self._key: list = []
        self._seen: dict[tuple[int, Tracing], tuple[int, Any, Builder]] = {}
        self._ancestors: list[int] = []
        self.has_cycle = False
        self._builders = [self._read(_as_argument(item, tracing), tracing) for item in objects]
        self.key = tuple(self._key)

    def rebuilt(self, tracers: Sequence) -> list:
        """The objects, or copies of them that hold `tracers` in the place of `values`."""
        return _built(self._objects, self._builders, tracers)

    def _read(self, value: Any, tracing: Tracing) -> Builder:
        """Add `value` to the key or to the traced values, and return how to rebuild it."""
        kind = type(value)
        if kind is types.FunctionType:
            self._identify(value)
        elif _is_traced(value, tracing):
            place = len(self.values)
            self.values.append(as_new(value))
            self._key.append(Tracing)
            return lambda tracers: tracers[place]
        elif isinstance(value, float | complex | np.generic):
            self._key.append((kind, repr(value)))  # NaN differs from itself, and 0.0 equals -0.0
        elif value is None or isinstance(value, int | str | bytes | enum.Enum):
            self._key.append((kind, value))
        elif isinstance(value, jax.Array | types.ModuleType):
            self._identify(value)
        else:
            return self._read_once(value, tracing)
        return None

    def _read_once(self, value: Any, tracing: Tracing) -> Builder:
        """Read a container or an instance. If it is met again, the key only refers back to it."""
        if id(value) in self._ancestors:
            self.has_cycle = True
            self._key.append(("ancestor", self._ancestors.index(id(value))))
            return None
        if (seen := self._seen.get((id(value), tracing))) is not None:
            self._key.append(("seen", seen[0]))
            return seen[2]
        place = len(self._key)
        self._ancestors.append(id(value))
        builder = self._read_parts(value, tracing)
        self._ancestors.pop()
        self._seen[id(value), tracing] = (place, value, builder)  # holds value, so its id is unique
        return builder

    def _read_parts(self, value: Any, tracing: Tracing) -> Builder:
        kind = type(value)
        if kind in (list, tuple):
            if len(value) > MAX_TRACED_LIST:
                tracing = min(tracing, Tracing.ARRAYS)
            return self._read_all(kind, value, kind, tracing)
        if kind is dict:
            self._read_all(dict, list(value), list, Tracing.NOTHING)
            items = list(value.values())
            return self._read_all(dict, items, lambda v: dict(zip(value, v, strict=True)), tracing)
        if kind is Opaque:
            return self._read_all(kind, [value.value], lambda v: Opaque.of(*v), tracing)
        if kind is types.MethodType:
            parts = [value.__func__, value.__self__]
            return self._read_all(kind, parts, lambda v: types.MethodType(*v), tracing)
        if kind in (functools.partial, jax.tree_util.Partial):
            parts = [value.func, value.args, value.keywords]
            return self._read_all(kind, parts, lambda v: kind(v[0], *v[1], **v[2]), tracing)
        is_from_jax = kind.__module__.partition(".")[0] in ("jax", "jaxlib")
        # Attributes come before leaves, as a pytree may have attributes that it does not flatten.
        if _is_plain(kind) and not is_from_jax:
            return self._read_instance(value, tracing)
        if jax.tree_util.is_tree_node(kind):
            parts, structure = jax.tree.flatten(value, is_leaf=lambda node: node is not value)
            return self._read_all(structure, parts, structure.unflatten, tracing)
        if isinstance(value, type):
            self._read_class(value)
        elif is_from_jax:
            self._identify(value)  # a transformed function, a mesh or the like, which is constant
        else:
            self._read_uncopied(value)
        return None

    def _read_all(self, tag: Any, parts: Sequence, make: Callable, tracing: Tracing) -> Builder:
        self._key.append((tag, len(parts)))
        builders = [self._read(part, tracing) for part in parts]
        return (lambda tracers: make(_built(parts, builders, tracers))) if any(builders) else None

    def _read_class(self, kind: type) -> None:
        """Add the class and its public data attributes, which can change too, to the key."""
        self._identify(kind)
        data = (int, float, str, list, tuple, dict, np.ndarray, np.generic, jax.Array)
        for base in kind.__mro__[:-1]:
            for name, value in vars(base).items():
                if not name.startswith("_") and isinstance(value, data):
                    self._read(value, Tracing.NOTHING)

    def _read_instance(self, value: Any, tracing: Tracing) -> Builder:
        kind, attributes, copies = type(value), _attributes(value), self.copies

        def make(parts: list) -> Any:
            copy = kind() if kind is types.SimpleNamespace else object.__new__(kind)
            for name, part in zip(attributes, parts, strict=True):
                if name in getattr(value, "__dict__", ()):
                    vars(copy)[name] = part
                else:
                    object.__setattr__(copy, name, part)
            with contextlib.suppress(TypeError):
                copies.append(weakref.ref(copy))
            return copy

        self._read(kind, Tracing.NOTHING)
        builder = self._read_all(tuple(attributes), list(attributes.values()), make, tracing)
        if builder is None and kind.__eq__ is object.__eq__:
            self._identify(value)  # it may be a sentinel, which only `is` tells from another
        return builder

    def _read_uncopied(self, value: Any) -> None:
        """An object that cannot hold tracers, such as a frame, or an array that is not traced."""
        self._identify(value)
        try:
            self.digests[id(value)] = hashlib.sha256(pickle.dumps(value, protocol=5)).digest()
            self._key.append(self.digests[id(value)])
        except Exception:  # an object may refuse to be pickled with any error
            self._read(_attributes(value), Tracing.NOTHING)
            if isinstance(value, dict | types.MappingProxyType):
                self._read(dict(value), Tracing.NOTHING)
            elif isinstance(value, list | tuple | set):
                self._read(list(value), Tracing.NOTHING)

    def _identify(self, value: Any) -> None:
        """Add `value` to the key: by equality if it has its own hash, else by identity."""
        if type(value).__hash__ not in (None, object.__hash__):
            with contextlib.suppress(TypeError):
                self._key.append((type(value), hash(value), value))
                return
        try:
            weakref.ref(value)
        except TypeError:
            self._key.append(ByIdentity(value))
        else:
            self._key.append(id(value))
            self.owners.append(value)


def _built(parts: Iterable, builders: Iterable[Builder], tracers: Sequence) -> list:
    pairs = zip(parts, builders, strict=True)
    return [part if builder is None else builder(tracers) for part, builder in pairs]


def _as_argument(value: Any, tracing: Tracing) -> Any:
    """A frame of numbers of several types as an array, as if its columns had one type."""
    if tracing and is_labelled(value):
        with contextlib.suppress(ValueError):
            return as_real("args", value)
    return value


def _is_traced(value: Any, tracing: Tracing) -> bool:
    if isinstance(value, jax.Array):
        return tracing >= Tracing.ARRAYS
    if isinstance(value, float | np.floating):
        return tracing >= Tracing.ARRAYS_AND_FLOATS and _fits(np.asarray(value))
    is_array = type(value) is np.ndarray and value.dtype.kind in "biufc" and value.dtype.isnative
    return is_array and tracing >= Tracing.ARRAYS and _fits(value)


def _fits(array: np.ndarray) -> bool:
    """Whether `array` may be traced, which without x64 cuts it to 32 bits.

    Above 2²⁴ a float32 cannot tell whole numbers apart. Such an array stays in NumPy, where a
    function can still subtract time stamps, for instance, exactly.
    """
    if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype:
        return True
    return not (array.max(initial=0).real > 2**24 or array.min(initial=0).real < -(2**24))


def _is_plain(kind: Any) -> bool:
    """Whether an instance is no more than its attributes, so that a copy of those is a copy."""
    if kind is types.SimpleNamespace:
        return True
    if issubclass(kind, scipy.sparse.sparray | scipy.sparse.spmatrix) or hasattr(kind, "__del__"):
        return False
    return kind.__new__ is object.__new__ and (
        dataclasses.is_dataclass(kind)
        or (kind.__reduce__ is object.__reduce__ and not hasattr(kind, "__array__"))
    )


def _attributes(value: Any) -> dict[str, Any]:
    attributes = dict(getattr(value, "__dict__", {}))
    for base in type(value).__mro__:
        if "__slots__" in vars(base):
            for name, slot in vars(base).items():
                if isinstance(slot, types.MemberDescriptorType) and hasattr(value, name):
                    attributes[name] = getattr(value, name)
    return attributes
