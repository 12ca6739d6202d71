"""Builds the cache key of a call: the digests of its arguments and closure, and the version."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Sequence
from hashlib import sha256
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple, cast

from olecache._keys.call_keys import get_signature
from olecache._keys.signature_keys import BySignature, KeyOptions
from olecache._loading.cached_function import Args, Kwargs
from olecache._memoize import random_state
from olecache._memoize.access_analysis import find_instance_counters
from olecache._memoize.dependencies import VERSION_DIGITS, DependencySnapshot, TargetFunction
from olecache._memoize.dependency_scan import scan_dependencies
from olecache._memoize.diagnostics import Diagnostics, find_undigestible_attribute
from olecache._memoize.digest_tags import VERSION_PREFIX
from olecache._memoize.digests import (
    Digester,
    LenientDigester,
    Replacements,
    UndigestibleError,
    digest_builtin_arguments,
)
from olecache._memoize.dynamic_lookups import find_named_values
from olecache._memoize.ignore_rules import IgnoreRules
from olecache._memoize.introspection import (
    MISSING,
    get_annotations,
    get_instance_attribute,
    get_wrapper_chain,
    has_type,
)
from olecache._memoize.project import ProjectContext
from olecache.keys import by_signature

#: A program can pass any number of distinct functions and classes as arguments.
_MAX_SNAPSHOTS = 256
_KEY_RESULT, _BOUND_OBJECT = "the result of key=", "the object that it is bound to"


class Key(NamedTuple):
    #: The digests of the arguments and of the closure, concatenated.
    digests: bytes
    version: str


class Invocation:
    """One call. It is the only argument of the underlying cached function."""

    key: Key
    snapshot: DependencySnapshot
    #: Covers `key_arguments`, the bound state, and the states of `generators`.
    arguments_digest: bytes
    #: The first-party functions, classes and modules in the arguments.
    argument_definitions: Sequence[Any] = ()
    #: The random generators in the arguments and in the variables.
    generators: Sequence[Any] = ()
    #: The digester that has read the arguments, or an unused one after the fast path.
    digester = Digester()
    #: The ignored attributes of the arguments, and the counters of `self`.
    replacements: Replacements | None = None
    #: For the manifest: the memoized calls that enclose this one, and when it started.
    callers: Sequence[Any] = ()
    start_tick: int = 0
    #: Once the caller has left, it can modify the arguments.
    is_detached = was_computed = False

    def __init__(self, args: Args, kwargs: Kwargs, key_arguments: Any) -> None:
        self.args, self.kwargs, self.key_arguments = args, kwargs, key_arguments

    @property
    def has_path(self) -> bool:
        return self.digester.has_path or self.snapshot.has_path

    def with_key(self, key: Key) -> Invocation:
        other = copy.copy(self)
        other.key, other.is_detached, other.was_computed = key, False, False
        return other


class KeyBuilder:
    def __init__(
        self,
        func: Any,
        project: ProjectContext,
        ignore: tuple[str, ...],
        key: Callable[..., Any] | None,
        version: Any,
    ) -> None:
        chain, self.ignore_rules = get_wrapper_chain(func), IgnoreRules(ignore, func, project)
        if key is not None and (self.ignore_rules.declared or self.ignore_rules.attributes):
            raise TypeError(
                "pass parameters in ignore= or pass key=, not both: whatever key= does not return "
                "is ignored already. Only keys.frozen can be combined with ignore="
            )
        self._func, self.project, self._has_key_function = func, project, key is not None
        self._select_arguments = key or _make_selector(func, self.ignore_rules.parameters)
        self.display_name = getattr(func, "__qualname__", type(func).__qualname__)
        self.diagnostics = Diagnostics(self.display_name)
        self.target = TargetFunction(chain, project, self.ignore_rules, version is not None)
        self._version = None if version is None else _format_version(str(version))
        #: The objects that a bound method, a `partial` or a callable object adds to the arguments.
        self.bound_state = [
            item for layer in chain for item in _get_bound_state(layer, key is not None)
        ]
        parameters = chain[-1].__code__.co_varnames if type(chain[-1]) is FunctionType else ()
        self._is_method = parameters[:1] in (("self",), ("cls",))
        self._takes_self = self._is_method and not isinstance(func, (MethodType, functools.partial))
        has_extra_state = self._is_method or self.bound_state or self.ignore_rules.attributes
        self._has_fast_path = not has_extra_state
        #: By the `id`s of the definitions in the arguments: those definitions, and their snapshot.
        self._snapshots: dict[tuple[int, ...], tuple[list[Any], DependencySnapshot]] = {}
        #: The `id`s of the classes in whose instances the method modifies no counter.
        self._counterless_class_ids: set[int] = set()
        #: Separates its keys from those of another function whose closure has the same digest.
        self.salt = b""
        self.on_new_snapshot: Callable[[DependencySnapshot], None] = lambda _snapshot: None

    def build_invocation(
        self, args: Args, kwargs: Kwargs, budget: float | None = None
    ) -> Invocation:
        """Raises `TypeError` for an undigestible argument, and `VariableReadError`."""
        key_arguments = self._select_arguments(*args, **kwargs)
        return self._assign_key(Invocation(args, kwargs, key_arguments), budget)

    def build_candidate_invocations(self, args: Args, kwargs: Kwargs) -> list[Invocation]:
        """Return the calls that a `cache_` method can mean. It may omit the ignored arguments."""
        list_candidates = getattr(self._select_arguments, "list_candidate_keys", None)
        if list_candidates is None:
            return [self.build_invocation(args, kwargs)]
        invocations, failure = [], None
        for key_arguments in list_candidates(args, kwargs):
            try:
                invocations.append(self._assign_key(Invocation(args, kwargs, key_arguments), None))
            except TypeError as error:
                failure = error
        if failure is not None and not invocations:
            raise failure
        return invocations

    def is_call(self, args: Args, kwargs: Kwargs) -> bool:
        """An instance alone is not a call, unless the method has no other required parameter."""
        if kwargs or len(args) != self._takes_self:
            return bool(args or kwargs)
        try:
            self._select_arguments(*args)
        except TypeError:
            return False
        return bool(args)

    def build_empty_invocation(self, instance: Args = ()) -> Invocation:
        """Return an invocation that has a snapshot and a version, but no arguments."""
        invocation = Invocation((), {}, ())
        invocation.snapshot = self.get_snapshot(self._get_self_class(instance), None)
        invocation.key = self.make_key(b"", invocation.snapshot)
        return invocation

    def strip_cached_properties(self, invocation: Invocation) -> Invocation | None:
        """Return the call as it would be with no `cached_property` filled, if its key differs."""
        digester = self.make_digester(invocation, None)
        digester.includes_read_state = False
        digest = digester.compute_digest((invocation.key_arguments, self.bound_state))
        if not digester.filled_objects or digest == invocation.arguments_digest:
            return None
        return invocation.with_key(self.make_key(digest, invocation.snapshot))

    def make_digester(self, invocation: Invocation, budget: float | None) -> Digester:
        digester = Digester(budget, self.project, invocation.replacements)
        # Only a memoized traversal applies replacements to every dict.
        if self.ignore_rules.attributes:
            digester.is_memoized = True
        return digester

    def make_key(self, arguments_digest: bytes, snapshot: DependencySnapshot) -> Key:
        digests = arguments_digest + snapshot.closure_digest + self.salt + snapshot.extra_digest
        return Key(digests, self._version or snapshot.version)

    def _assign_key(self, invocation: Invocation, budget: float | None) -> Invocation:
        digest = None
        if self._has_fast_path:
            digest = digest_builtin_arguments(
                invocation.key_arguments, is_budgeted=budget is not None
            )
            # A failed attempt is wasted work, and a function's arguments tend to be alike.
            self._has_fast_path = digest is not None or budget is not None
        digest = digest or self._digest_arguments(invocation, budget)
        invocation.snapshot = snapshot = self.get_snapshot(invocation.argument_definitions, budget)
        if snapshot.generators or snapshot.sql_namespaces or snapshot.lookup_namespaces:
            invocation.generators = [*invocation.generators, *snapshot.generators]
            digest += self._digest_call_state(invocation, budget)
        invocation.arguments_digest, invocation.key = digest, self.make_key(digest, snapshot)
        return invocation

    def _digest_arguments(self, invocation: Invocation, budget: float | None) -> bytes:
        if self._is_method or self.ignore_rules.attributes:
            invocation.replacements = self._find_replacements(invocation.args, invocation.kwargs)
        invocation.digester = digester = self.make_digester(invocation, budget)
        try:
            digest = digester.compute_digest((invocation.key_arguments, self.bound_state))
        except (UndigestibleError, RecursionError) as error:
            raise self._explain_undigestible(error, invocation) from None
        invocation.argument_definitions = digester.definitions
        if self._takes_self:
            digester.definitions += self._get_self_class(invocation.args)
        if digester.generators:
            invocation.generators = list(digester.generators.values())
        return digest

    def _digest_call_state(self, invocation: Invocation, budget: float | None) -> bytes:
        """Digest the generators in variables, and the variables that an argument names."""
        state = list(map(random_state.get_state, invocation.snapshot.generators))
        strings = [
            item for item in _flatten_arguments(invocation.key_arguments) if type(item) is str
        ]
        values = find_named_values(invocation.snapshot, strings).items()
        state += (item for item in values if item[0] not in self.ignore_rules.variables)
        return LenientDigester(budget, self.project).compute_digest(state) if state else b""

    def _find_replacements(self, args: Args, kwargs: Kwargs) -> Replacements:
        replacements: Replacements = {}
        instances = args[:1] if self._takes_self else self.bound_state[:1] * self._is_method
        if instances and id(type(instances[0])) not in self._counterless_class_ids:
            method = self.target.wrapper_chain[-1]
            if not (replacements := find_instance_counters(instances[0], method, self.project)):
                self._counterless_class_ids.add(id(type(instances[0])))
        if self.ignore_rules.attributes:
            for owner_id, names in self.ignore_rules.get_ignored_attributes(args, kwargs).items():
                replacements.setdefault(owner_id, {}).update(dict.fromkeys(names, MISSING))
        return replacements

    def _get_self_class(self, args: Args) -> list[Any]:
        """Return the class of `self`, which is scanned even if `self` is ignored or not given."""
        class_name = self.display_name.rpartition(".")[0]
        owner = self.project.find_definition(class_name) if self._takes_self else None
        cls = (args[0] if has_type(args[0], type) else type(args[0])) if args else None
        if has_type(owner, type) and (cls is None or owner not in cls.__mro__):
            cls = owner
        return [cls] if cls is not None and self.project.is_first_party(cls) else []

    def get_snapshot(self, definitions: Sequence[Any], budget: float | None) -> DependencySnapshot:
        """Return the current snapshot for a call with `definitions` in its arguments."""
        identity = _identify_definitions(definitions) if definitions else ()
        _, snapshot = self._snapshots.get(identity, (None, None))
        if snapshot is None or not snapshot.is_current(budget):
            if len(self._snapshots) >= _MAX_SNAPSHOTS:
                self._snapshots.clear()
            stripped = list(map(_strip_closure, definitions))
            snapshot = scan_dependencies(self.target, stripped, budget)
            self._snapshots[identity] = stripped, snapshot
            self.on_new_snapshot(snapshot)
        if snapshot.rehashed_values:
            self.diagnostics.record_rehash_time(snapshot)
        return snapshot

    def list_inputs(self, invocation: Invocation) -> list[tuple[str, Any]]:
        """Return each input that is part of the key, with a description for messages."""
        if self._has_key_function:
            inputs = [(_KEY_RESULT, self._select_arguments(*invocation.args, **invocation.kwargs))]
        else:
            values = {id(value): value for value in _flatten_arguments(invocation.key_arguments)}
            named = [
                pair for pair in self._get_named_arguments(invocation) if id(pair[1]) in values
            ]
            inputs = [(f"argument {name!r}", value) for name, value in named]
            unnamed = map(values.get, sorted(values.keys() - {id(value) for _, value in named}))
            defaults = [value for value in unnamed if type(value) is not tuple]
            inputs.append(("a default argument", defaults))
        return [*inputs, (_BOUND_OBJECT, self.bound_state)]

    @functools.cached_property
    def _positional_names(self) -> list[str]:
        try:
            parameters = get_signature(self._func).parameters.values()
        except (TypeError, ValueError):
            return []
        return [item.name for item in parameters if item.kind <= item.POSITIONAL_OR_KEYWORD]

    def _get_named_arguments(self, invocation: Invocation) -> list[tuple[str | int, Any]]:
        """Pair each argument with its parameter's name, or else with its position."""
        args, names = invocation.args, self._positional_names
        labels: list[str | int] = [*names, *range(len(names) + 1, len(args) + 1)]
        return [*zip(labels, args, strict=False), *invocation.kwargs.items()]

    def _explain_undigestible(self, error: Exception, invocation: Invocation) -> BaseException:
        def is_digestible(value: object) -> bool:
            return _is_digestible(value, self.make_digester(invocation, None))

        named = () if self._has_key_function else self._get_named_arguments(invocation)
        ignored = self.ignore_rules.parameters
        culprits = [pair for pair in named if pair[0] not in ignored and not is_digestible(pair[1])]
        subject = _KEY_RESULT if self._has_key_function else _BOUND_OBJECT
        hints = ["choose what is in the key with key="]
        if culprits:
            name, value = culprits[0]
            subject = f"argument {name!r}"
            if name not in ("self", "cls"):  # Ignoring `self` would share results between objects.
                hints.insert(0, f"leave the argument out with ignore=[{name!r}]")
            omitted = invocation.replacements or {}
            if path := find_undigestible_attribute(value, is_digestible, omitted, self.project):
                hints.insert(0, f"leave that out with ignore=[{f'{name}{path}'!r}]")
        elif isinstance(error, RecursionError):
            return error
        problem = f"is or holds {error}, which cannot be digested"
        problem = "is nested too deeply" if isinstance(error, RecursionError) else problem
        hint = ", or ".join(hints)
        return TypeError(f"{subject} of {self.display_name} {problem}. You can {hint}")


def _format_version(version: str) -> str:
    if version.startswith(VERSION_PREFIX):
        return version
    digest = sha256(version.encode("utf-8", "surrogatepass"))
    return VERSION_PREFIX + digest.hexdigest()[:VERSION_DIGITS]


def _make_selector(func: Any, ignore: tuple[str, ...]) -> Callable[..., Any]:
    """Return a function from a call's arguments to those that are part of the key."""
    # A wrapper can add arguments or change defaults, so the wrapped signature may not apply.
    if hasattr(func, "__wrapped__") and not ignore:
        return _select_all
    try:
        key = cast(BySignature, by_signature(func, ignore))
    except ValueError:  # It has no signature.
        return _select_all
    options = KeyOptions(lambda default: not _is_plain_data(default), keeps_order=True)
    return key.with_options(options).key_function


def _select_all(*args: Any, **kwargs: Any) -> tuple[Any, ...]:
    return args, tuple(kwargs.items())


def _is_digestible(value: object, digester: Digester) -> bool:
    try:
        digester.compute_digest(value)
    except (UndigestibleError, RecursionError):
        return False
    return True


def _is_plain_data(value: object) -> bool:
    digester = Digester()
    digester.accepts_clients = False
    return _is_digestible(value, digester)


def _flatten_arguments(key_arguments: Any, depth: int = 3) -> list[Any]:
    """Return `key_arguments` and its items. `*args` and `**kwargs` are nested tuples in it."""
    if type(key_arguments) is not tuple or not depth:
        return [key_arguments]
    return [
        key_arguments,
        *(leaf for item in key_arguments for leaf in _flatten_arguments(item, depth - 1)),
    ]


def _get_bound_state(layer: Any, has_key_function: bool) -> list[Any]:
    """The state of a decorator's wrapper is not included: the dependency scan reads it."""
    if isinstance(layer, MethodType):
        owner = layer.__self__
        return [type(owner) if has_key_function and not _is_plain_data(owner) else owner]
    if isinstance(layer, functools.partial):
        return [layer.args, layer.keywords]
    is_definition = inspect.isfunction(layer) or isinstance(layer, (type, ModuleType))
    is_wrapper = get_instance_attribute(layer, "__wrapped__") is not MISSING
    return [] if is_definition or is_wrapper else [layer]


def _identify_definitions(definitions: Sequence[Any]) -> tuple[int, ...]:
    """Closures that share their code and globals share a snapshot."""
    objects: list[Any] = []
    for item in definitions:
        objects += (item.__code__, item.__globals__) if type(item) is FunctionType else [item]
    return tuple(dict.fromkeys(map(id, objects)))


def _strip_closure(definition: Any) -> Any:
    """Copy a function without its closure, which is already digested and must not be kept alive."""
    if type(definition) is not FunctionType:
        return definition
    cells = tuple(CellType() for _ in definition.__closure__ or ())
    function = FunctionType(definition.__code__, definition.__globals__, closure=cells)
    function.__annotations__ = get_annotations(definition)
    return function
