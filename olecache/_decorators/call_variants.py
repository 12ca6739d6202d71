"""The variants of a call: other ways to pass the same arguments, each with its own cache key.

`f(1)` and `f(user_id=1, full=False)` are two entries, as in `lru_cache`. A framework chooses the
variant and the user cannot know which, so invalidating or setting one must reach them all. The
positional variants follow from the signature. For the others, each miss records its keyword names
in `CachedFunction.keyword_sets`.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from olecache._engine.protocols import Store
from olecache._keys.call_keys import get_signature
from olecache._loading.cached_function import Args, CachedFunction, Kwargs
from olecache._support.validation import warn_user

Names = tuple[str, ...]
_VARIADIC = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD


class CallVariant(NamedTuple):
    key: Any
    hash: int


class CallVariants:
    """Finds the variants of the calls of one cached function."""

    def __init__(self, cached_function: CachedFunction) -> None:
        self._cached_function = cached_function

    @functools.cached_property
    def _signature(self) -> inspect.Signature | None:
        return _find_signature(self._cached_function.func)

    @functools.cached_property
    def _required_count(self) -> int | None:
        """The number of parameters if all are positional and required, and otherwise None."""
        assert self._signature is not None
        parameters = self._signature.parameters.values()
        for parameter in parameters:
            if (
                parameter.kind > parameter.POSITIONAL_OR_KEYWORD
                or parameter.default is not parameter.empty
            ):
                return None
        return len(parameters)

    @property
    def is_wrapped(self) -> bool:
        """Whether a decorator below the cache may change the arguments, and so the result."""
        return hasattr(self._cached_function.func, "__wrapped__")

    def list_other_keys(
        self, store: Store, args: Args, kwargs: Kwargs, remote_sets: Iterable[Names] = ()
    ) -> list[CallVariant]:
        """Return the keys of the other variants that may have an entry. `key=` has none.

        `remote_sets` are the keyword names that other processes have used.
        """
        cached_function = self._cached_function
        if (keyword_sets := cached_function.keyword_sets) is None or self._signature is None:
            return []
        is_shared = cached_function.options.create_tier_adapter is not None
        if (
            not (kwargs or is_shared)
            and keyword_sets.is_empty
            and len(args) == self._required_count
        ):
            return []
        try:
            call = _BoundCall(self._signature, args, kwargs, cached_function.options.typed)
        except TypeError as error:
            if not self.is_wrapped:
                name = cached_function.display_name
                warn_user(f"{name} could never be called with these arguments: {error}")
            return []
        candidate_sets = {(), *remote_sets, *keyword_sets.list_candidates(kwargs)}
        if is_shared:
            candidate_sets.update(call.list_canonical_keyword_sets())
        found = []
        for names in sorted(candidate_sets):
            for variant in call.iter_variants(names):
                is_original = len(variant.args) == len(args) and names == tuple(kwargs)
                if not is_original and (variant.args or cached_function.store is not None):
                    with contextlib.suppress(TypeError):  # A default is unhashable or unshareable.
                        key, key_hash = cached_function.make_key(store, *variant)
                        cached_function.tier_adapter.make_tag_handle(key, key_hash, (), store)
                        found.append(CallVariant(key, key_hash))
        return found


def _find_signature(func: Any) -> inspect.Signature | None:
    try:
        return get_signature(func)
    except (TypeError, ValueError):
        return None


class _Arguments(NamedTuple):
    args: Args
    kwargs: Kwargs


class _BoundCall:
    """The value that a call binds to each parameter."""

    def __init__(self, signature: inspect.Signature, args: Args, kwargs: Kwargs, typed: bool):
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        parameters = signature.parameters.values()
        #: The name of each positional parameter, or None if it is positional-only.
        self._positional_names = [
            None if parameter.kind is parameter.POSITIONAL_ONLY else parameter.name
            for parameter in parameters
            if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
        ]
        self._args = bound.args
        #: The arguments that can be passed by keyword.
        self._by_keyword: Kwargs = {}
        #: The names among those that cannot be omitted, because they differ from the default.
        self._required_names: set[str] = set()
        self._min_arg_count = (
            len(self._args) if len(self._args) > len(self._positional_names) else 0
        )
        for position, parameter in enumerate(parameters, 1):
            value = bound.arguments[parameter.name]
            if parameter.kind is parameter.VAR_KEYWORD:
                self._by_keyword |= value
                self._required_names.update(value)
            elif parameter.kind is parameter.POSITIONAL_ONLY:
                if not _equals_default(value, parameter, typed):
                    self._min_arg_count = max(self._min_arg_count, position)
            elif parameter.kind is not parameter.VAR_POSITIONAL:
                self._by_keyword[parameter.name] = value
                if not _equals_default(value, parameter, typed):
                    self._required_names.add(parameter.name)

    def list_canonical_keyword_sets(self) -> list[Names]:
        """Return the likeliest keyword sets of entries that earlier releases stored in a tier."""
        names = tuple(self._by_keyword)
        return [names, tuple(name for name in names if name in self._required_names)]

    def iter_variants(self, names: Names) -> Iterator[_Arguments]:
        """Yield each variant that passes exactly the keywords `names`."""
        if all(name in self._by_keyword for name in names):
            kwargs = {name: self._by_keyword[name] for name in names}
            for count in range(self._min_arg_count, len(self._args) + 1):
                by_position = set(self._positional_names[:count])
                if by_position.isdisjoint(names) and self._required_names <= {*by_position, *names}:
                    yield _Arguments(self._args[:count], kwargs)


def _equals_default(value: Any, parameter: inspect.Parameter, typed: bool) -> bool:
    default = parameter.default
    if value is default:
        return True
    if default is parameter.empty or (typed and type(value) is not type(default)):
        return False
    try:
        return hash(value) == hash(default) and bool(value == default)
    except TypeError:
        return False


class _OmittedArgument:
    """A placeholder for an ignored argument omitted from `cache_set`. Any use raises."""

    def __init__(self, name: str) -> None:
        self.__name = name

    def _raise_error(self, *_: object) -> Any:
        raise TypeError(f"the tags function uses {self.__name!r}, so pass that to cache_set too")

    __getattr__ = __getitem__ = __call__ = __iter__ = __len__ = __bool__ = __index__ = _raise_error
    __str__ = __repr__ = __format__ = __eq__ = __lt__ = __gt__ = __add__ = __radd__ = _raise_error
    __hash__ = _raise_error


def fill_ignored_arguments(func: Any, ignore: Names, args: Args, kwargs: Kwargs) -> _Arguments:
    """Add placeholders for omitted ignored arguments, so that the tags function can be called."""
    if ignore and not hasattr(func, "__wrapped__") and (signature := _find_signature(func)):
        with contextlib.suppress(TypeError):
            bound = signature.bind_partial(*args, **kwargs)
            missing = [
                parameter.name
                for parameter in signature.parameters.values()
                if parameter.name in ignore and parameter.name not in bound.arguments
                if parameter.default is parameter.empty and parameter.kind not in _VARIADIC
            ]
            if missing:
                bound.arguments.update({name: _OmittedArgument(name) for name in missing})
                return _Arguments(bound.args, bound.kwargs)
    return _Arguments(args, kwargs)
