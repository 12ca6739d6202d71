"""The options of caches and decorators, each declared once.

A declaration gives the option's name, accepted type, default, validator and help text. Its
annotation is the type of the validated value. To add an option, declare it here and add it to the
public signatures and to `_decorators/types.pyi`, which tests/test_options.py checks against
`OPTIONS`. An option of the mappings also needs a stored name in `_mapping/pickling.py`.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Mapping
from datetime import timedelta
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

from olecache._support.validation import (
    is_async,
    validate_callable,
    validate_duration,
    validate_integer,
    validate_maxsize,
    warn_user,
)
from olecache.policies._config import PolicyChoice
from olecache.policies._registry import validate_policy

Lifetime: TypeAlias = "float | timedelta | None"
ErrorLifetime: TypeAlias = "Lifetime | Callable[[Exception], Lifetime]"
WaitTimeout: TypeAlias = "Lifetime | Literal['auto']"

#: Captured at import, because a user's tests may patch `time.monotonic`.
DEFAULT_TIMER = time.monotonic
#: The default of an option that is always passed.
REQUIRED: Any = object()


class Option(NamedTuple):
    #: The source text of the annotation in the public signatures.
    annotation: str
    default: Any
    #: Takes the argument and the option's name, and returns the normalized value or raises.
    validate: Callable[[Any, str], Any]
    help_text: str
    #: Whether the fast miss path of both engines supports values other than the default.
    allows_fast_misses: bool


#: Every option, by name.
OPTIONS: dict[str, Option] = {}
_DEFAULTS: dict[str, Any] = {}


class OptionGroup:
    """Validated option values, as attributes. Treat an instance as immutable.

    Defaults are class attributes, so construction costs time only for the options that are passed.
    """

    #: The options that the group declares, by name.
    options: ClassVar[dict[str, Option]] = {}

    def __init_subclass__(cls) -> None:
        declared = {name: value for name, value in vars(cls).items() if isinstance(value, Option)}
        cls.options = cls.options | declared
        for name, option in declared.items():
            OPTIONS[name], _DEFAULTS[name] = option, option.default
            if option.default is not REQUIRED:
                value = option.validate(option.default, name)
                setattr(cls, name, staticmethod(value) if callable(value) else value)

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        """Validate the `arguments` that belong to this group, and ignore the others."""
        options = self.options
        for name, value in arguments.items():
            if name in options and value is not _DEFAULTS[name]:
                setattr(self, name, options[name].validate(value, name))


def _declare_option(
    annotation: str,
    default: Any,
    validate: Callable[[Any, str], Any],
    help_text: str,
    *,
    allows_fast_misses: bool = False,
) -> Any:
    return Option(annotation, default, validate, help_text, allows_fast_misses)


def _validate_flag(value: Any, _name: str) -> bool:
    return bool(value)


def _validate_optional_flag(value: Any, _name: str) -> bool | None:
    return None if value is None else bool(value)


def _validate_optional_callable(value: Any, name: str) -> Any:
    validate_callable(value, name)
    return value


def _validate_ttl(value: Any, name: str) -> Any:
    return value if callable(value) else validate_duration(value, name)


def _validate_error_ttl(value: Any, name: str) -> Any:
    _validate_ttl(value, name)
    return value


def _validate_jitter(value: Any, name: str) -> float:
    seconds = 0.0 if value is None else validate_duration(value, name)
    if seconds == math.inf:
        raise ValueError(f"{name} must be finite, got {value!r}")
    return seconds


def _validate_timeout(value: Any, name: str) -> float | None:
    if not (seconds := validate_duration(value, name)):
        raise ValueError(f"{name} must be more than zero, or None for no limit, got {value!r}")
    return None if seconds == math.inf else seconds


def _validate_wait_timeout(value: Any, name: str) -> float | Literal["auto"] | None:
    if not isinstance(value, str):
        return _validate_timeout(value, name)
    if value != "auto":
        raise ValueError(
            f"{name} must be 'auto', a number of seconds, a timedelta or None, got {value!r}"
        )
    return "auto"


def _validate_on_evict(value: Any, name: str) -> Any:
    validate_callable(value, name)
    if is_async(value):
        warn_user(f"{name} is called and not awaited, so the body of an `async def` never runs")
    return value


def _validate_timer(value: Any, name: str) -> Any:
    validate_callable(value, name, optional=False)
    return value


def _validate_name(value: Any, name: str) -> Any:
    if value is not None and not isinstance(value, str):
        raise TypeError(f"{name} must be a string or None, not {type(value).__name__}")
    return value


def _validate_typed(value: Any, name: str) -> bool:
    """Warn about a duration, which other libraries take as the second positional argument."""
    is_duration = isinstance(value, timedelta) or hasattr(type(value), "__float__")
    if is_duration and value not in (0, 1):
        warn_user(f"{name}={value!r} counts as {bool(value)}. For a lifetime, write ttl={value!r}")
    return bool(value)


def _validate_tags_function(value: Any, name: str) -> Any:
    if value is not None and not callable(value):
        raise TypeError(
            f"{name} must be a function from the call's arguments to an iterable of strings, "
            f"not {type(value).__name__}"
        )
    return value


def _validate_ignore(value: Any, name: str) -> tuple[str, ...]:
    if value is None:
        return ()
    is_collection = isinstance(value, Iterable) and not isinstance(value, str)
    names = tuple(value) if is_collection else (value,)
    if not all(isinstance(item, str) for item in names):
        raise TypeError(f"{name} must be a parameter name or an iterable of names, got {value!r}")
    return names


def _validate_cost(value: Any, name: str) -> Any:
    if value is not None and not callable(value) and not isinstance(value, str):
        raise TypeError(f"{name} must be 'time', a function or None, not {type(value).__name__}")
    if isinstance(value, str) and value != "time":
        raise ValueError(f"{name} must be 'time', a function or None, got {value!r}")
    return value


class LifetimeOptions(OptionGroup):
    """The options that set an entry's times, in seconds. None becomes infinity, or 0 jitter."""

    ttl: float | Callable[[Any], Any] = _declare_option(
        "Lifetime | Callable[[Any], Lifetime]", None, _validate_ttl,
        "The time from storing an entry to its expiry: seconds, a timedelta, or a function\n"
        "from the value to either.",
        allows_fast_misses=True,
    )  # fmt: skip
    idle: float = _declare_option(
        "Lifetime", None, validate_duration,
        "The time from an entry's last hit or store to its expiry.",
        allows_fast_misses=True,
    )  # fmt: skip
    jitter: float = _declare_option(
        "Lifetime", None, _validate_jitter,
        "The maximum random time added to each entry's lifetime.",
        allows_fast_misses=True,
    )  # fmt: skip
    refresh: float = _declare_option(
        "Lifetime", None, validate_duration,
        "The age after which a hit starts a reload. The stale value is served meanwhile.",
        allows_fast_misses=True,
    )  # fmt: skip


class CacheOptions(OptionGroup):
    """The other options that mappings and decorators share."""

    maxsize: int | None = _declare_option(
        "int | str | None", REQUIRED, lambda value, _name: validate_maxsize(value),
        'The capacity in entries or `getsizeof` units, or a byte budget such as "100 MB".\n'
        "None is unbounded, and 0 caches nothing.",
        allows_fast_misses=True,
    )  # fmt: skip
    getsizeof: Callable[[Any], float] | None = _declare_option(
        "Callable[[Any], float] | None", None, _validate_optional_callable,
        "A function from a value to its size.",
        allows_fast_misses=True,
    )  # fmt: skip
    error_ttl: Any = _declare_option(
        "ErrorLifetime", None, _validate_error_ttl,
        "How long the error of a failed load is cached and raised again: seconds, a\n"
        "timedelta, or a function from the error to either.",
    )  # fmt: skip
    load_timeout: float | None = _declare_option(
        "Lifetime", None, _validate_timeout,
        "The maximum duration of one load. After it, a coroutine is cancelled, and the\n"
        "waiters of a call that cannot be cancelled stop waiting for it.",
    )  # fmt: skip
    wait_timeout: float | Literal["auto"] | None = _declare_option(
        "WaitTimeout", "auto", _validate_wait_timeout,
        'How long a load may have waiters before one of them starts an additional call. "auto"\n'
        "starts at 5 seconds and adapts to a slow function. None disables additional calls.",
        allows_fast_misses=True,
    )  # fmt: skip
    inline: bool | None = _declare_option(
        "bool | None", None, _validate_optional_flag,
        "Where a coroutine runs. None and True use the task of the caller that missed, and False\n"
        "uses a separate task. With True, `load_timeout` does not cancel the call.",
        allows_fast_misses=True,
    )  # fmt: skip
    on_evict: Callable[[Any, Any, Any], object] | None = _declare_option(
        "Callable[[Any, Any, Reason], object] | None", None, _validate_on_evict,
        "Called with (key, value, reason) for each entry that is evicted or expires.",
        allows_fast_misses=True,
    )  # fmt: skip
    timer: Callable[[], Any] = _declare_option(
        "Callable[[], float | datetime]", DEFAULT_TIMER, _validate_timer,
        "The clock that measures lifetimes. With the default, suspended time counts too.",
        allows_fast_misses=True,
    )  # fmt: skip
    policy: str | PolicyChoice = _declare_option(
        "str | PolicyChoice", "adaptive", lambda value, _name: validate_policy(value),
        "The eviction policy: a name, or a dataclass from `olecache.policies`.",
        allows_fast_misses=True,
    )  # fmt: skip
    seed: int = _declare_option(
        "int", 0, validate_integer,
        "The seed of the policy's random choices.",
        allows_fast_misses=True,
    )  # fmt: skip
    name: str | None = _declare_option(
        "str | None", None, _validate_name,
        "The cache's name in metrics and in a shared tier. For a function, the default is its\n"
        "module and qualified name.",
        allows_fast_misses=True,
    )  # fmt: skip


class DecoratorOptions(OptionGroup):
    """The options that only decorators have."""

    typed: bool = _declare_option(
        "bool", False, _validate_typed,
        "Whether equal arguments of different types, such as 1 and 1.0, are cached separately.",
        allows_fast_misses=True,
    )  # fmt: skip
    tags: Callable[..., Any] | None = _declare_option(
        "Callable[..., Iterable[str]] | None", None, _validate_tags_function,
        "A function from the call's arguments to its tags, for `olecache.invalidate_tag`.",
        allows_fast_misses=True,
    )  # fmt: skip
    key: Callable[..., Any] | None = _declare_option(
        "Callable[..., Any] | None", None, _validate_optional_callable,
        "A function from the call's arguments to its cache key. See `olecache.keys`.",
        allows_fast_misses=True,
    )  # fmt: skip
    ignore: tuple[str, ...] = _declare_option(
        "Iterable[str]", (), _validate_ignore,
        "The names of the parameters to exclude from the cache key.",
        allows_fast_misses=True,
    )  # fmt: skip
    cost: Callable[[Any], float] | Literal["time"] | None = _declare_option(
        "Literal['time'] | Callable[[Any], float] | None", None, _validate_cost,
        'A function from a result to the cost of recomputing it, or "time" to measure each call.',
        allows_fast_misses=True,
    )  # fmt: skip
    single_flight: bool = _declare_option(
        "bool", True, _validate_flag,
        "Whether concurrent callers with the same key share one call.",
        allows_fast_misses=True,
    )  # fmt: skip
    shared: Any = _declare_option(
        "Any", None, lambda value, _name: value,  # Validated when the tier is opened.
        "An `olecache.shared.Tier`, or its location, through which processes share results.",
    )  # fmt: skip


#: The options that the fast miss path supports. Any other must have its default.
FAST_MISS_OPTIONS = frozenset(name for name, option in OPTIONS.items() if option.allows_fast_misses)


def validate_option(name: str, value: Any) -> Any:
    """Return the normalized value of one option, or raise `TypeError` or `ValueError`."""
    return OPTIONS[name].validate(value, name)


def select_changed_options(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options among a constructor's `locals()` that differ from their defaults."""
    get_default = _DEFAULTS.get
    return {
        name: value for name, value in variables.items() if value is not get_default(name, value)
    }


def format_docstring(
    summary: str, constructor: Callable[..., Any], sections: str, **help_texts: str
) -> str:
    """Return a docstring whose Args section describes the parameters of `constructor`.

    `sections` follows the Args section. `help_texts` adds to or overrides the declared texts.
    """
    code = constructor.__code__
    lines = [summary, "", "Args:"]
    for name in code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]:
        if name != "self":
            help_text = help_texts.get(name) or OPTIONS[name].help_text
            lines.append(f"    {name}: {help_text}".replace("\n", "\n        "))
    return "\n".join([*lines, "", sections])
