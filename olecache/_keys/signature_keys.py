"""Keys that are equal for all variants of one call. `olecache.keys.by_signature` creates them."""

from __future__ import annotations

import contextlib
import enum
import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

#: The module name that pickles contain. See `_pickle_compat`.
_STORED_MODULE = "olecache._engine.signatures"
_POSITIONAL_ONLY = inspect.Parameter.POSITIONAL_ONLY


class KeyPart(enum.Enum):
    """Markers that keep a generated key from equalling any value that a caller could pass.

    Pickles store the values, and tier keys hash the names, so neither may change.
    """

    __module__ = _STORED_MODULE

    LIST = 1
    DICT = 2
    ORDERED_DICT = 3
    DEFAULT = 4
    ARRAY = 5
    MOVED_UP = 6
    RECORD = 7


def _is_unhashable(value: object) -> bool:
    return type(value).__hash__ is None


def _is_positional(parameter: inspect.Parameter) -> bool:
    return parameter.kind <= parameter.POSITIONAL_OR_KEYWORD


def _is_variadic(parameter: inspect.Parameter) -> bool:
    return parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)


class KeyOptions(NamedTuple):
    """How arguments become a key. Pickles store the fields by position."""

    #: Returns whether a default value is replaced in the key by `KeyPart.DEFAULT`.
    needs_placeholder: Callable[[Any], bool] = _is_unhashable
    #: Whether the order of the items of `**kwargs` is part of the key.
    keeps_order: bool = False
    is_typed: bool = False


DEFAULT_KEY_OPTIONS = KeyOptions()
KeyOptions.__module__ = _is_unhashable.__module__ = _STORED_MODULE
KeyOptions.__qualname__ = "Style"


class BySignature:
    """A key function whose key is a tuple with one item per parameter that is not ignored.

    A decorator below the cache may inject an argument, which *shifts* the caller's later positional
    arguments to other parameters. A positional argument is dropped from the key only if it belongs
    to an ignored parameter under every possible shift.
    """

    __module__ = _STORED_MODULE

    def __init__(
        self,
        signature: inspect.Signature,
        ignore: frozenset[str],
        is_wrapped: bool = False,
        options: KeyOptions = DEFAULT_KEY_OPTIONS,
        is_forwarded: bool = False,
    ) -> None:
        """`is_forwarded` means that the decorators are known not to shift positional arguments."""
        self._signature, self.ignored_names, self._is_wrapped = signature, ignore, is_wrapped
        self._options, self._is_forwarded = options, is_forwarded
        self._may_shift = is_wrapped and not is_forwarded
        parameters = list(signature.parameters.values())
        self._positional_names = [
            parameter.name for parameter in filter(_is_positional, parameters)
        ]
        self._make_declared_key = _compile_key_function(parameters, ignore, options)
        if ignore:
            vars(self._make_declared_key).update(
                list_candidate_keys=self.list_candidate_keys, ignored_names=ignore
            )

    def copy_as_typed(self) -> BySignature:
        return self.with_options(self._options._replace(is_typed=True))

    def with_options(self, options: KeyOptions) -> BySignature:
        return BySignature(
            self._signature, self.ignored_names, self._is_wrapped, options, self._is_forwarded
        )

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self._signature, self.ignored_names, self._is_wrapped, self._options
        return BySignature, (*arguments, self._is_forwarded)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle of release 0.1, which stored the attributes."""
        BySignature.__init__(self, state["_signature"], state["_ignore"])

    @functools.cached_property
    def _make_shifted_key(self) -> Callable[..., tuple[Any, ...]]:
        """A key function that takes the ignored arguments by keyword or not at all."""
        parameters = [
            parameter.replace(kind=parameter.KEYWORD_ONLY)
            if parameter.name in self.ignored_names and not _is_variadic(parameter)
            else parameter
            for parameter in self._signature.parameters.values()
        ]
        parameters.sort(key=lambda parameter: parameter.kind)
        return _compile_key_function(parameters, self.ignored_names, self._options)

    @functools.cached_property
    def _shifted_suffix(self) -> tuple[Any, ...]:
        """Separates shifted keys from declared keys, if one call can fit both signatures."""
        can_fit_both = any(
            parameter.kind is parameter.VAR_POSITIONAL
            or (_is_positional(parameter) and parameter.default is not parameter.empty)
            for parameter in self._signature.parameters.values()
            if parameter.name not in self.ignored_names
        )
        return (KeyPart.MOVED_UP,) if can_fit_both else ()

    @functools.cached_property
    def _ignored_by_index(self) -> list[bool]:
        """Whether each positional parameter is ignored, and then whether `*args` is, if present."""
        return [
            parameter.name in self.ignored_names
            for parameter in self._signature.parameters.values()
            if parameter.kind <= parameter.VAR_POSITIONAL
        ]

    def _is_ambiguous(self, arg_count: int, kwargs: dict[str, Any]) -> bool:
        """Return whether a shift could move a dropped argument to a parameter of the key."""
        is_ignored = self._ignored_by_index
        if True not in is_ignored[:arg_count]:
            return False
        # Positional arguments can reach the parameters before the first one passed by keyword.
        for end, name in enumerate(self._positional_names):
            if name in kwargs and self._signature.parameters[name].kind is not _POSITIONAL_ONLY:
                max_shift = end - arg_count
                break
        else:
            has_varargs = len(is_ignored) > len(self._positional_names)
            max_shift = len(is_ignored) - (0 if has_varargs else arg_count)
        return max_shift > 0 and any(
            is_dropped and not all(is_ignored[index : index + max_shift + 1])
            for index, is_dropped in enumerate(is_ignored[:arg_count])
        )

    def __call__(self, /, *args: Any, **kwargs: Any) -> Hashable:
        try:
            key = self._make_declared_key(*args, **kwargs)
        except TypeError:
            if not self._is_wrapped:
                raise
            return self._make_shifted_key(*args, **kwargs) + self._shifted_suffix
        if not self._may_shift or not self._is_ambiguous(len(args), kwargs):
            return key
        try:
            return self._make_shifted_key(*args, **kwargs) + self._shifted_suffix
        except TypeError:  # At most some of the ignored arguments are injected.
            return KeyPart.MOVED_UP, key, _add_types(*args) if self._options.is_typed else args

    def list_candidate_keys(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Hashable]:
        """Return the keys of a call that may omit its ignored arguments, the most likely first."""
        keys: list[Hashable] = []
        if self._is_wrapped:
            with contextlib.suppress(TypeError):
                keys.append(self(*args, **kwargs))
        with contextlib.suppress(TypeError):
            keys.append(self._make_declared_key(*args, **kwargs))
        try:
            key = self._make_shifted_key(*args, **kwargs)
        except TypeError:
            if not keys:
                raise
            return keys
        if self._is_wrapped and self._shifted_suffix:
            return [*keys, key, key + self._shifted_suffix]
        return [*keys, key]

    @property
    def key_function(self) -> Callable[..., Hashable]:
        """The fastest callable that returns the same keys as this object."""
        return self if self._is_wrapped and self.ignored_names else self._make_declared_key


def _compile_key_function(
    parameters: list[inspect.Parameter], ignore: frozenset[str], options: KeyOptions
) -> Callable[..., tuple[Any, ...]]:
    """Generate and compile a key function with these parameters, as `dataclasses` does.

    The interpreter then binds the arguments, about fifty times faster than `Signature.bind`. Only
    the parameter names are interpolated into the source.
    """
    # Generated names start with a prefix that no parameter has.
    prefix = "_" * (1 + max((len(parameter.name) for parameter in parameters), default=0))
    scope: dict[str, Any] = {
        f"{prefix}default": KeyPart.DEFAULT,
        f"{prefix}keywords": functools.partial(_select_keywords, ignore, options.keeps_order),
        f"{prefix}typed": _add_types,
    }
    declared, items = [], []
    precedes_required = False
    for parameter in reversed(parameters):
        name, default = parameter.name, parameter.default
        is_positional = _is_positional(parameter)
        if name in ignore:
            if not _is_variadic(parameter) and not (is_positional and precedes_required):
                default = None
        elif parameter.kind is parameter.VAR_KEYWORD:
            items.append(f"{prefix}keywords({name})")
        elif default is not parameter.empty and options.needs_placeholder(default):
            items.append(f"({prefix}default if {name} is {prefix}{name}_ else {name})")
        else:
            items.append(name)
        precedes_required |= is_positional and default is parameter.empty
        scope[f"{prefix}{name}_"] = default
        source = parameter.empty if default is parameter.empty else _Source(f"{prefix}{name}_")
        declared.append(parameter.replace(default=source, annotation=parameter.empty))
    signature = inspect.Signature(declared[::-1])
    result = "".join(f"{item}, " for item in items[::-1])
    result = f"{prefix}typed({result})" if options.is_typed else f"({result})"
    exec(f"def key{signature}: return {result}", scope)
    function: Callable[..., tuple[Any, ...]] = scope["key"]
    function.__qualname__ = "the cached function"  # Shown in argument errors.
    return function


class _Source(str):
    """A string that `inspect.Signature` formats without quotes."""

    __repr__ = str.__str__


def _select_keywords(
    ignore: frozenset[str], keeps_order: bool, keywords: dict[str, Any]
) -> tuple[Any, ...]:
    if keeps_order:
        return tuple((name, value) for name, value in keywords.items() if name not in ignore)
    return tuple((name, keywords[name]) for name in sorted(keywords.keys() - ignore))


def _add_types(*items: Any) -> tuple[Any, ...]:
    """Return `items` and their types, recursing into tuples such as `*args` and `**kwargs`."""
    return items, *(_add_types(*item) if type(item) is tuple else type(item) for item in items)
