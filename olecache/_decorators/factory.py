"""`olecar_cache` and `olecar_method`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import TYPE_CHECKING, Any, Literal

from olecache import keys
from olecache._decorators.builder import build_cached_function
from olecache._decorators.serialization import FunctionReducer
from olecache._engine.protocols import Reason
from olecache._engine.settings import validate_settings
from olecache._keys.call_keys import can_freeze
from olecache._keys.signature_keys import BySignature, KeyOptions
from olecache._loading.cached_function import Args, FunctionOptions, Kwargs
from olecache._options import (
    DEFAULT_TIMER,
    DecoratorOptions,
    ErrorLifetime,
    Lifetime,
    WaitTimeout,
    format_docstring,
    select_changed_options,
)
from olecache._support.environment import is_disabled
from olecache._support.lazy_imports import get_import_lock
from olecache._support.validation import is_async, is_generator, validate_limit, warn_user
from olecache.policies._config import PolicyChoice

if TYPE_CHECKING:
    from olecache._decorators.types import Factory

_DEFAULT_MAXSIZE = 128
#: The decorators that must be applied after ours.
_OUTER_DECORATORS = (classmethod, staticmethod, property)
#: Non-callable objects that a bare decorator must not mistake for `maxsize`.
_NON_CALLABLE_DESCRIPTORS = (classmethod, property, functools.partialmethod)

_DOCSTRING_SECTIONS = """\
Returns:
    A decorator, or the cached function if used without parentheses.

Raises:
    TypeError: An option has the wrong type, two options conflict, or the decorated object is a
        generator function or is not callable.
    ValueError: An option is out of range, or `ignore` names an unknown parameter.
"""


def _make_decorator_factory(decorator_name: str, summary: str, *, per_instance: bool) -> Factory:
    def factory(
        maxsize: int | str | None = _DEFAULT_MAXSIZE,
        typed: bool = False,
        *,
        ttl: Lifetime | Callable[[Any], Lifetime] = None,
        idle: Lifetime = None,
        jitter: Lifetime = None,
        refresh: Lifetime = None,
        error_ttl: ErrorLifetime = None,
        load_timeout: Lifetime = None,
        wait_timeout: WaitTimeout = "auto",
        inline: bool | None = None,
        tags: Callable[..., Iterable[str]] | None = None,
        key: Callable[..., Any] | None = None,
        ignore: Iterable[str] = (),
        getsizeof: Callable[[Any], float] | None = None,
        cost: Literal["time"] | Callable[[Any], float] | None = None,
        single_flight: bool = True,
        on_evict: Callable[[Any, Any, Reason], object] | None = None,
        timer: Callable[[], float | datetime] = DEFAULT_TIMER,
        policy: str | PolicyChoice = "adaptive",
        seed: int = 0,
        name: str | None = None,
        shared: Any = None,
    ) -> Any:
        arguments = select_changed_options(locals())
        if callable(maxsize) or isinstance(maxsize, _NON_CALLABLE_DESCRIPTORS):
            arguments["maxsize"] = _DEFAULT_MAXSIZE
            return _make_decorator(decorator_name, arguments, per_instance)(maxsize)
        return _make_decorator(decorator_name, arguments, per_instance)

    factory.__name__ = factory.__qualname__ = decorator_name
    factory.__doc__ = format_docstring(summary, factory, _DOCSTRING_SECTIONS)
    return factory  # type: ignore[return-value]


olecar_cache = _make_decorator_factory(
    "olecar_cache",
    "Cache the results of a sync or async function, as a replacement for `functools.lru_cache`.",
    per_instance=False,
)
olecar_method = _make_decorator_factory(
    "olecar_method",
    "Cache the results of a method, in a per-instance cache that is freed with the instance.",
    per_instance=True,
)


def _make_decorator(
    decorator_name: str, arguments: dict[str, Any], per_instance: bool
) -> Callable[[Any], Any]:
    """Validate `arguments`, the options that differ from their defaults, and return a decorator."""
    if not isinstance(arguments["maxsize"], str):
        maxsize = validate_limit(arguments["maxsize"], "an integer, None or a function")
        arguments["maxsize"] = maxsize and max(maxsize, 0)  # as in `functools.lru_cache`
    settings, options = validate_settings(**arguments), DecoratorOptions(arguments)
    arguments |= vars(options)  # A pickle needs these normalized: `ignore` may be an iterator.
    _validate_combination(options, per_instance)

    def decorator(original: Any) -> Any:
        is_partial = isinstance(original, functools.partialmethod)
        validate_function(original.func if is_partial else original, decorator_name)
        func = _convert_partialmethod(original) if is_partial else original
        function_options = FunctionOptions(
            settings._replace(maxsize=0) if is_disabled("all") else settings,
            typed=options.typed,
            key=_make_key_function(func, options, per_instance),
            ignore=options.ignore,
            cost=options.cost,
            tags=options.tags,
            single_flight=options.single_flight,
            per_instance=per_instance,
        )
        tier_arguments: dict[str, Any] = {}
        if options.shared is not None and not is_disabled("shared"):
            with get_import_lock():
                from olecache.shared._functions import attach_tier

            function_options, tier_arguments = attach_tier(func, function_options, options.shared)
        reducer = FunctionReducer(original, decorator_name, arguments | tier_arguments)
        return build_cached_function(func, function_options, reducer)

    return decorator


def _validate_combination(options: DecoratorOptions, per_instance: bool) -> None:
    if options.key is not None:
        if options.ignore and options.key is not keys.frozen:
            raise TypeError(
                "give ignore= or key=, not both: what key= does not return is ignored. "
                "Only keys.frozen can be combined with ignore="
            )
        if options.typed:
            warn_user("typed has no effect beside key=. Include the argument types in the key")
    if per_instance and options.shared is not None:
        raise TypeError(
            "olecar_method cannot be shared: its cache belongs to one instance, which other "
            "processes do not have. Use olecar_cache, with a key= that identifies the instance"
        )


def _make_key_function(
    func: Any, options: DecoratorOptions, per_instance: bool
) -> Callable[..., Any] | None:
    """Return the key function, if any. Ours omit the instance from a per-instance cache's keys."""
    key: Any = options.key
    if options.ignore:
        by_signature: Any = keys.by_signature(func, options.ignore)
        if key is keys.frozen:
            key = _make_frozen_key_function(by_signature)
        else:
            key = by_signature.copy_as_typed() if options.typed else by_signature
    function: Callable[..., Any] = key.key_function if isinstance(key, BySignature) else key
    if not per_instance or not (key is keys.frozen or hasattr(key, "list_candidate_keys")):
        return function

    def make_method_key(_instance: object, /, *args: Any, **kwargs: Any) -> Any:
        return function(None, *args, **kwargs)

    def list_candidate_keys(args: Args, kwargs: Kwargs) -> Any:
        return key.list_candidate_keys((None, *args[1:]), kwargs)

    if key is not keys.frozen:
        vars(make_method_key).update(
            list_candidate_keys=list_candidate_keys, ignored_names=key.ignored_names
        )
    return make_method_key


def _make_frozen_key_function(by_signature: BySignature) -> Callable[..., Any]:
    """Return a key function that applies `keys.frozen` to the arguments that are not ignored."""
    by_signature = by_signature.with_options(
        KeyOptions(needs_placeholder=lambda default: not can_freeze(default))
    )
    select_arguments = by_signature.key_function

    def make_key(*args: Any, **kwargs: Any) -> Any:
        return keys.frozen(select_arguments(*args, **kwargs))

    def list_candidate_keys(args: Args, kwargs: Kwargs) -> Any:
        return list(map(keys.frozen, by_signature.list_candidate_keys(args, kwargs)))

    vars(make_key).update(
        list_candidate_keys=list_candidate_keys, ignored_names=by_signature.ignored_names
    )
    return make_key


def _convert_partialmethod(method: functools.partialmethod[Any]) -> Callable[..., Any]:
    """Return a function that takes the instance first, as looking it up on a class does."""

    def call_method(instance: object, /, *args: Any, **kwargs: Any) -> Any:
        return method.__get__(instance, type(instance))(*args, **kwargs)

    async def await_method(instance: object, /, *args: Any, **kwargs: Any) -> Any:
        return await call_method(instance, *args, **kwargs)

    body: Any = method.func
    converted = await_method if is_async(body) else call_method
    converted.__module__ = getattr(body, "__module__", converted.__module__)
    converted.__doc__ = body.__doc__
    # Several partial methods may share one body, so like a lambda's this name is not unique.
    converted.__qualname__ = f"{getattr(body, '__qualname__', 'method')}.<partialmethod>"
    return converted


def validate_function(func: object, decorator: str) -> None:
    if isinstance(func, _OUTER_DECORATORS):
        raise TypeError(f"put @{type(func).__name__} above @{decorator}, not below it")
    if not callable(func):
        raise TypeError(f"what @{decorator} decorates must be callable, not {type(func).__name__}")
    if is_generator(func):
        raise TypeError(
            f"cannot cache {getattr(func, '__qualname__', func)}: a generator can be read only "
            "once, so a second caller would find it exhausted. Return a list or a tuple instead"
        )
