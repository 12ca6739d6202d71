"""SHA-256 digests of values by their contents and exact types, equal in every process.

Pickle serializes scalars, lists, tuples and dicts, with its memo disabled so that object identity
does not matter. Any other object is reduced to a tuple of such values and replaced by that tuple's
digest. Pickle cannot order a set, so a container that holds one is traversed in Python.

Without its memo, pickle cannot end a cycle and serializes a shared object repeatedly. On a cycle or
an excessive size, the digest restarts as a memoized traversal, which visits each container once.
"""

from __future__ import annotations

import copyreg
import io
import pickle
import weakref
from collections.abc import Callable
from hashlib import sha256
from operator import length_hint
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from olecache._decorators.descriptors import BoundCachedMethod
from olecache._memoize import digest_tags as tags
from olecache._memoize import introspection, opaque_objects, random_state, reducers
from olecache._memoize.bytecode import summarize_code
from olecache._memoize.introspection import MISSING, SCALARS, get_package_name, is_cached_property
from olecache._memoize.project import ProjectContext, get_importable_name, get_module_globals
from olecache._support.digest_rules import RULES, find_rule

#: By the `id` of an object or dict, the values to digest in place of its attributes or items.
#: `MISSING` omits one.
Replacements = dict[int, dict[Any, Any]]

#: The replacement for a private container that is filled lazily. Its digest is empty.
NO_CONTENTS: Any = object()

#: Protocol 4 writes in frames, so a digest needs little memory. Protocol 3 is the last in which a
#: set reaches `reducer_override`, as its class.
_PROTOCOL, _SET_DETECTION_PROTOCOL = 4, 3
_BUILTIN_TYPES = SCALARS | {list, tuple, dict}
#: Limits of pickle's output for one container: in frames, and in total.
_MAX_FRAME_BYTES, _MAX_TOTAL_BYTES = 2**24, 2**28
#: Pickle writes an item of this size separately, and smaller ones in frames of up to twice this.
_FRAME_SIZE = 2**16
#: A memoized traversal hashes a longer str or bytes only once.
_MAX_INLINE_LENGTH = 256
#: What each object adds to its bytes when charged against a budget.
_OBJECT_COST = 200
_MAX_FILLED_STATES = 10_000
_COPYREG_REDUCERS: dict[type, Any] = vars(copyreg)["dispatch_table"]
_NULL_FILE: Any = SimpleNamespace(write=id)
_DEFAULT_PROJECT = ProjectContext()

#: By a class's `id` (a metaclass can override equality), the `id`s of its members and its digest.
_class_digests: dict[tuple[int, int], tuple[list[int], bytes]] = {}
#: By class name, the digests of the objects in which a memoized call filled a `cached_property`.
_filled_states: dict[str, set[bytes]] = {}


class UndigestibleError(Exception):
    """The value cannot be digested. The message describes it."""


class BudgetExceededError(Exception):
    """The value is too large to be digested on an event loop."""


class _SetFoundError(Exception):
    pass


class _NeedsMemoError(Exception):
    pass


class _HashingFile:
    __slots__ = ("frame_bytes", "hash", "may_have_set", "total_bytes")

    def __init__(self) -> None:
        self.hash, self.total_bytes, self.frame_bytes, self.may_have_set = sha256(), 0, 0, False

    def write(self, data: bytes) -> None:
        self.total_bytes += (size := len(data))
        if size < 2 * _FRAME_SIZE:
            self.frame_bytes += size
            self.may_have_set |= pickle.EMPTY_SET in data or pickle.FROZENSET in data
        if self.frame_bytes > _MAX_FRAME_BYTES or self.total_bytes > _MAX_TOTAL_BYTES:
            raise _NeedsMemoError
        self.hash.update(data)


class _Pickler(pickle.Pickler):
    __slots__ = ("digester",)
    digester: Digester

    def reducer_override(self, obj: Any) -> Any:
        """Replace an object that is not built in by its digest. `id` serves only as a marker."""
        return NotImplemented if obj is id else (id, (self.digester.digest_object(obj),))


class _BudgetedPickler(_Pickler):
    __slots__ = ()

    def persistent_id(self, obj: Any) -> None:
        """Charge for every object. Running Python code also lets other threads take the GIL."""
        size = len(obj) if type(obj) is str or type(obj) is bytes else 0
        self.digester.consume_budget(size + _OBJECT_COST)


class _BuiltinPickler(pickle.Pickler):
    __slots__ = ()

    def reducer_override(self, obj: Any) -> Any:
        raise UndigestibleError


class _SetDetector(pickle.Pickler):
    __slots__ = ()

    def reducer_override(self, obj: Any) -> Any:
        if obj is set or obj is frozenset:
            raise _SetFoundError
        return NotImplemented if obj is id else (id, ())


class Digester:
    """Digests arguments. It keeps the visited objects alive, so use one instance per key."""

    #: Whether to include the state that reading changes: filled cached properties, the position of
    #: a stream and the state of a random generator.
    includes_read_state = True
    #: Whether an undigestible client is digested by its settings, instead of raising.
    accepts_clients = True
    has_path = has_relative_path = has_user_reducer = is_memoized = False

    def __init__(
        self,
        budget: float | None = None,
        project: ProjectContext = _DEFAULT_PROJECT,
        replacements: Replacements | None = None,
    ) -> None:
        """With a `budget` of bytes, even an infinite one, it releases the GIL regularly."""
        self._budget, self.project, self.replacements = budget, project, replacements
        #: The first-party functions, classes, modules and type aliases visited, in order.
        self.definitions: list[Any] = []
        #: By `id`, the random generators visited, and the objects with a filled `cached_property`.
        self.generators: dict[int, Any] = {}
        self.filled_objects: dict[int, Any] = {}
        #: By `id`, each object with its digest, or with its ordinal while that is being computed.
        self._visited: dict[int, tuple[object, bytes | int]] = {}
        self._cyclic_ids: set[int] = set()

    def consume_budget(self, size: int) -> None:
        if self._budget is not None:
            self._budget -= size
            if self._budget < 0:
                raise BudgetExceededError

    def has_visited(self, value_id: int) -> bool:
        return value_id in self._visited

    def compute_digest(self, value: Any) -> bytes:
        try:
            return self._digest_value(value)
        except _NeedsMemoError:
            self.is_memoized, self._visited, self._cyclic_ids = True, {}, set()
            return self._digest_value(value)

    def _digest_value(self, value: Any) -> bytes:
        if type(value) not in _BUILTIN_TYPES or (self.is_memoized and not _is_inline(value)):
            return self.digest_object(value)
        return self._digest_pickle(value)

    def _digest_pickle(self, value: Any) -> bytes:
        file: Any = _HashingFile()
        pickler = (_Pickler if self._budget is None else _BudgetedPickler)(file, _PROTOCOL)
        pickler.fast, pickler.digester = True, self
        try:
            pickler.dump(value)
            if file.may_have_set:
                detector = _SetDetector(_NULL_FILE, _SET_DETECTION_PROTOCOL)
                detector.fast = True
                detector.dump(value)
        except _SetFoundError:
            return self.digest_object(value)
        except ValueError:  # It has a cycle.
            raise _NeedsMemoError from None
        digest: bytes = file.hash.digest()
        return digest

    def digest_object(self, value: Any) -> bytes:
        """Digest `value` once. A reference from inside itself is digested as its ordinal."""
        if (value_id := id(value)) in self._visited:
            if isinstance(known := self._visited[value_id][1], bytes):
                return known
            self._cyclic_ids.add(value_id)
            return tags.BACK_REFERENCE % known
        ordinal = len(self._visited)
        self._visited[value_id] = value, ordinal
        try:
            contents = self._digest_contents(value)
        except BaseException:
            del self._visited[value_id]
            raise
        cycle_ordinal = ordinal if value_id in self._cyclic_ids else -1
        digest = sha256(tags.OBJECT % (cycle_ordinal, contents)).digest()
        self._visited[value_id] = value, digest
        return digest

    def _digest_contents(self, value: Any) -> bytes:
        cls = type(value)
        if cls is dict:
            pairs = self._apply_replacements(value, value).items()
            return self._digest_items(b"dict", [item for pair in pairs for item in pair])
        if cls is list or cls is tuple:
            return self._digest_items(cls.__name__.encode(), value)
        if cls is str or cls is bytes:
            self.consume_budget(len(value))
            data = value if cls is bytes else value.encode("utf-8", "surrogatepass")
            return cls.__name__.encode() + sha256(data).digest()
        if cls is type or not (self.accepts_clients and self._may_be_client(cls)):
            return self._digest_state(self.reduce_value(value))
        # Only the outermost library object can be a client. Those inside it are its internals.
        self.accepts_clients = False
        try:
            return self._digest_state(self.reduce_value(value))
        except UndigestibleError:
            if find_rule(cls) or not opaque_objects.is_client(value, self.project):
                raise
        finally:
            self.accepts_clients = True
        settings = opaque_objects.get_settings(value, self.project)
        return self._digest_state((tags.SETTINGS, cls, settings))

    def _may_be_client(self, cls: type) -> bool:
        is_container = get_package_name(cls) in opaque_objects.CONTAINER_PACKAGES
        return not (is_container or self.project.is_first_party(cls))

    def _digest_state(self, state: tuple[Any, ...]) -> bytes:
        if self.is_memoized:
            return self._digest_items(tags.REDUCED_STATE, state)
        return tags.REDUCED_STATE + self._digest_pickle(state)

    def _digest_items(self, tag: bytes, items: Any) -> bytes:
        """A nested digest is wrapped in a tuple, to distinguish it from an inline bytes value."""
        self.consume_budget(len(items) * _OBJECT_COST)
        hasher = sha256(tag)
        for start in range(0, len(items), _FRAME_SIZE):
            batch = items[start : start + _FRAME_SIZE]
            pickler = pickle.Pickler(SimpleNamespace(write=hasher.update), _PROTOCOL)
            pickler.fast = True
            pickler.dump(
                [item if _is_inline(item) else (self._digest_value(item),) for item in batch]
            )
        return hasher.digest()

    def reduce_value(self, value: Any) -> tuple[Any, ...]:
        """Return the state to digest for `value`. Its first item is a tag for the kind of value."""
        cls = type(value)
        if found := find_rule(cls):
            key, reducer = found
            is_builtin = isinstance(key, str)
            self.has_user_reducer |= not is_builtin
            if is_builtin and self._budget is not None:
                self.consume_budget(reducers.estimate_size(value))
            if (state := _call_reducer(reducer, value)) is not NotImplemented:
                has_position = key in reducers.STREAM_CLASSES and self.includes_read_state
                position = value.tell() if has_position else None
                return tags.REDUCER, reducers.get_canonical_class(cls), state, position
        if issubclass(cls, (set, frozenset)):
            state = self._filter_state(value, introspection.get_instance_dict(value))
            return tags.SET, self._digest_value(cls), sorted(map(self._digest_value, value)), state
        if name := introspection.get_library_name(value, self.project):
            return tags.LIBRARY, name
        if cls is MethodType or issubclass(cls, BoundCachedMethod):
            return tags.METHOD, value.__func__, value.__self__
        if introspection.is_cached_function(value):
            return tags.CACHED_FUNCTION, value.__wrapped__
        if issubclass(cls, (FunctionType, type, ModuleType)):
            return self.reduce_definition(value)
        if introspection.is_olecache_cache(cls):
            return (tags.CACHE,)
        if issubclass(cls, Path):
            return self.reduce_path(value)
        if cls is memoryview:
            return tags.MEMORYVIEW, value.format, value.shape, value.tobytes()
        if cls is MappingProxyType:
            return tags.MAPPING_PROXY, dict(value)
        if cls is CodeType:
            return tags.CODE, summarize_code(value).digest
        return self.reduce_instance(value)

    def reduce_definition(self, definition: Any) -> tuple[Any, ...]:
        """Reduce a function, class or module. The dependency scan covers what its code reaches."""
        is_function = type(definition) is FunctionType
        is_scanned = not is_function or self.project.is_first_party(definition)
        self.definitions += [definition] * is_scanned
        if introspection.has_type(definition, ModuleType):
            return tags.MODULE, get_importable_name(get_module_globals(definition))
        name = self.project.get_qualified_name(definition)
        if not is_function:
            return tags.CLASS, name, self.reduce_declarations(definition)
        code = None
        if is_scanned:
            summary = summarize_code(definition.__code__)
            # An attribute that the function's own code names can be a call counter.
            settings = introspection.get_function_settings(definition).items()
            fixed = {key: value for key, value in settings if key not in summary.referenced_names}
            code = summary.digest, fixed
        closure = list(map(introspection.get_cell_value, definition.__closure__ or ()))
        defaults = definition.__defaults__, definition.__kwdefaults__
        return tags.FUNCTION, name, definition.__doc__, code, defaults, closure

    def reduce_declarations(self, cls: type) -> Any:
        """Every instance needs this digest, so it is cached until a member of `cls` changes."""
        key, member_ids = (id(cls), len(RULES)), list(map(id, vars(cls).values()))
        if (cached := _class_digests.get(key)) is None:
            weakref.finalize(cls, _class_digests.pop, key, None).atexit = False
        if cached is None or cached[0] != member_ids:
            digest = _DeclarationsDigester(None, self.project).compute_digest(cls)
            cached = _class_digests[key] = member_ids, digest
        return cached[1]

    def reduce_path(self, path: Path, *, is_variable: bool = False) -> tuple[Any, ...]:
        """Only the name is part of the key. The manifest tracks the file."""
        is_relative = not path.is_absolute()
        self.has_path, self.has_relative_path = True, self.has_relative_path or is_relative
        location = self.project.make_portable_path(str(path.absolute()))
        suffix = self.project.get_path_suffix(path, is_variable)
        return tags.PATH, type(path).__name__, is_relative and str(path), location, *suffix

    def reduce_instance(self, value: Any) -> tuple[Any, ...]:
        cls = type(value)
        if not self.project.is_first_party(cls):
            if (inner := introspection.get_instance_attribute(value, "__wrapped__")) is not MISSING:
                return tags.WRAPPER, cls, inner, opaque_objects.get_settings(value, self.project)
            if introspection.get_type_definition(value):
                self.definitions.append(value)
        if random_state.is_generator(value):
            self.generators[id(value)] = value
            if not self.includes_read_state:
                return tags.UNDIGESTIBLE, cls
        state: tuple[Any, ...] = _call_reducer(self._reduce_with_pickle, value)
        return state

    def _reduce_with_pickle(self, value: Any) -> tuple[Any, ...]:
        cls = type(value)
        if cls is object:
            raise UndigestibleError("a bare object()")
        if value is Ellipsis or value is NotImplemented:
            return tags.NAME, "builtins", repr(value)
        reducer = _COPYREG_REDUCERS.get(cls)
        reduced: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return tags.NAME, reduced, cls
        constructor, arguments, state, *iterators = [*reduced, None, None, None][:5]
        items, pairs = (None if iterator is None else list(iterator) for iterator in iterators)
        state = self._filter_state(value, state)
        return tags.PICKLED, cls, constructor, arguments, state, items, pairs

    def _filter_state(self, owner: Any, state: Any) -> Any:
        """Apply the replacements, and omit the caches of `olecar_method`, pandas and properties."""
        if type(state) is tuple:  # The instance dict and the slots.
            return tuple(self._filter_state(owner, item) for item in state)
        if type(state) is not dict and state is not None:
            return state
        cls, filtered = type(owner), {}
        omits_properties = not self.includes_read_state or self.is_filled_by_call(owner)
        state = introspection.strip_cache_attributes(cls, state or {})
        for name, value in self._apply_replacements(owner, state).items():
            if omits_properties and is_cached_property(cls, name):
                self.filled_objects[id(owner)] = owner
            elif name == "__pydantic_fields_set__" and self.replacements:
                filtered[name] = value.difference(self.replacements.get(id(owner), ()))
            elif name in ("__dict__", "__pydantic_private__"):
                filtered[name] = self._filter_state(owner, value)
            else:
                is_dict = type(value) is dict and not self.is_memoized
                filtered[name] = self._apply_replacements(value, value) if is_dict else value
        return filtered or None

    def _apply_replacements(self, owner: Any, items: dict[Any, Any]) -> dict[Any, Any]:
        if not (replacements := self.replacements and self.replacements.get(id(owner))):
            return items
        replaced = ((key, replacements.get(key, value)) for key, value in items.items())
        return {
            key: value
            for key, value in replaced
            if value is not MISSING and value is not NO_CONTENTS
        }

    def is_filled_by_call(self, value: Any) -> bool:
        """Return whether a memoized call filled the cached properties of `value`."""
        states = _filled_states.get(type(value).__qualname__)
        return states is not None and self._digest_filled_state(value) in states

    def record_filled_by_call(self, value: Any) -> None:
        states = _filled_states.setdefault(type(value).__qualname__, set())
        if len(states) >= _MAX_FILLED_STATES:
            states.clear()
        states.add(self._digest_filled_state(value))

    def _digest_filled_state(self, value: Any) -> bytes:
        return LenientDigester(self._budget, self.project, self.replacements).compute_digest(value)


class LenientDigester(Digester):
    """Digests an undigestible object by its class, instead of raising."""

    accepts_clients = False

    def is_filled_by_call(self, value: Any) -> bool:
        return False

    def reduce_value(self, value: Any) -> tuple[Any, ...]:
        try:
            return super().reduce_value(value)
        except UndigestibleError:
            return self.reduce_undigestible(value)

    def reduce_undigestible(self, value: Any) -> tuple[Any, ...]:
        return tags.UNDIGESTIBLE, type(value)


class _DeclarationsDigester(LenientDigester):
    """Bypasses `_class_digests`, so that a digest does not depend on the order of visits."""

    def reduce_declarations(self, cls: type) -> Any:
        return introspection.get_declarations(cls)


def digest_builtin_arguments(arguments: Any, *, is_budgeted: bool) -> bytes | None:
    """Return the digest of `(arguments, [])` without a `Digester`, or None if it needs one.

    This is the fast path for scalars, lists, tuples and dicts. A budget limits it to scalars.
    """
    is_scalar = type(arguments) is tuple and SCALARS.issuperset(map(type, arguments))
    is_small = is_scalar and sum(map(length_hint, arguments)) < _FRAME_SIZE
    if is_budgeted and not is_small:
        return None
    file: Any = io.BytesIO() if is_small else _HashingFile()
    pickler = _BuiltinPickler(file, _PROTOCOL)
    pickler.fast = True
    try:
        pickler.dump((arguments, []))
    except (UndigestibleError, _NeedsMemoError, ValueError, RecursionError):
        return None
    if is_small:
        return sha256(file.getvalue()).digest()
    return None if file.may_have_set else bytes(file.hash.digest())


def combine_digests(digests: list[bytes]) -> bytes:
    lengths = repr(list(map(len, digests))).encode()
    return sha256(lengths + b"".join(digests)).digest()


def _call_reducer(reducer: Callable[[Any], Any], value: Any) -> Any:
    try:
        return reducer(value)
    except (BudgetExceededError, RecursionError, UndigestibleError, MemoryError):
        raise
    except Exception as error:
        raise UndigestibleError(f"a {type(value).__qualname__} ({error})") from None


def _is_inline(value: Any) -> bool:
    cls = type(value)
    return len(value) <= _MAX_INLINE_LENGTH if cls is str or cls is bytes else cls in SCALARS
