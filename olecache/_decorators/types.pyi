"""The types of the decorators and of cached functions, for type checkers."""

from collections.abc import Callable, Coroutine, Iterable
from datetime import datetime
from os import PathLike
from typing import (
    Any,
    Concatenate,
    Generic,
    Literal,
    ParamSpec,
    Protocol,
    TypedDict,
    TypeVar,
    overload,
)

from typing_extensions import Self, Unpack

from olecache._decorators.explanation import Explanation
from olecache._engine.protocols import Reason
from olecache._options import ErrorLifetime, Lifetime, WaitTimeout
from olecache._stats.entry_info import EntryInfo
from olecache._stats.results import CacheInfo, CacheStats
from olecache.policies._config import PolicyChoice

P = ParamSpec("P")
R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)
Instance = TypeVar("Instance")
Instance_contra = TypeVar("Instance_contra", contravariant=True)

class Cached(Generic[P, R_co]):
    """A cached function, with the parameters and the result of the original."""

    __name__: str
    __qualname__: str

    @property
    def __wrapped__(self) -> Callable[..., R_co]: ...
    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R_co: ...
    def cache_info(self) -> CacheInfo: ...
    def cache_stats(self) -> CacheStats: ...
    def cache_parameters(self) -> dict[str, Any]: ...
    def cache_clear(self) -> None: ...
    def cache_contains(self, *args: P.args, **kwargs: P.kwargs) -> bool: ...
    def cache_explain(self, *args: Any, **kwargs: Any) -> Explanation:
        """Only `olecar_memoize` has this."""

    def cache_inspect(self, *args: P.args, **kwargs: P.kwargs) -> EntryInfo | None: ...
    def cache_invalidate(self, *args: P.args, **kwargs: P.kwargs) -> bool: ...
    async def cache_aclear(self) -> None: ...
    async def cache_ainvalidate(self, *args: P.args, **kwargs: P.kwargs) -> bool: ...
    @overload
    async def cache_aset(
        self: Cached[P, Coroutine[Any, Any, R]], value: R, /, *args: P.args, **kwargs: P.kwargs
    ) -> None: ...
    @overload
    async def cache_aset(self, value: R_co, /, *args: P.args, **kwargs: P.kwargs) -> None: ...  # type: ignore[misc]
    def cache_refresh(self, *args: P.args, **kwargs: P.kwargs) -> R_co: ...
    @overload
    def cache_set(
        self: Cached[P, Coroutine[Any, Any, R]], value: R, /, *args: P.args, **kwargs: P.kwargs
    ) -> None: ...
    @overload
    def cache_set(self, value: R_co, /, *args: P.args, **kwargs: P.kwargs) -> None: ...  # type: ignore[misc]
    async def cache_close(
        self: Cached[..., Coroutine[Any, Any, Any]], wait: bool = False
    ) -> None: ...

class CachedMethod(Cached[Concatenate[Instance, P], R_co]):
    @overload
    def __get__(self, instance: None, owner: type | None = None, /) -> Self: ...
    @overload
    def __get__(self, instance: object, owner: type | None = None, /) -> Cached[P, R_co]: ...

class CachedClassMethod(Cached[P, R_co]):
    # The second overload is for `@classmethod`, which requires a callable that takes a class.
    @overload
    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R_co: ...
    @overload
    def __call__(self, cls: type[Any], /, *args: P.args, **kwargs: P.kwargs) -> R_co: ...

# A decorator cannot detect a class body, so methods are recognized by the first parameter's name.
class Method(Protocol[Instance_contra, P, R_co]):
    def __call__(func, /, self: Instance_contra, *args: P.args, **kwargs: P.kwargs) -> R_co: ...

class ClassMethod(Protocol[P, R_co]):
    def __call__(self, /, cls: Any, *args: P.args, **kwargs: P.kwargs) -> R_co: ...

class Decorator(Protocol):
    @overload
    def __call__(self, func: Method[Instance, P, R], /) -> CachedMethod[Instance, P, R]: ...
    @overload
    def __call__(self, func: ClassMethod[P, R], /) -> CachedClassMethod[P, R]: ...
    @overload
    def __call__(self, func: Callable[P, R], /) -> Cached[P, R]: ...

class CommonOptions(TypedDict, total=False):
    ttl: Lifetime | Callable[[Any], Lifetime]
    idle: Lifetime
    jitter: Lifetime
    refresh: Lifetime
    error_ttl: ErrorLifetime
    load_timeout: Lifetime
    wait_timeout: WaitTimeout
    inline: bool | None
    tags: Callable[..., Iterable[str]] | None
    key: Callable[..., Any] | None
    single_flight: bool
    timer: Callable[[], float | datetime]
    name: str | None
    shared: Any  # a `Tier`, a path, a URL or a redis-py client

class Options(CommonOptions, total=False):
    ignore: Iterable[str]
    getsizeof: Callable[[Any], float] | None
    cost: Literal["time"] | Callable[[Any], float] | None
    on_evict: Callable[[Any, Any, Reason], object] | None
    policy: str | PolicyChoice
    seed: int

class MemoizeOptions(CommonOptions, total=False):
    version: str | int | None
    check_changes: bool
    ignore: Iterable[str | PathLike[str]]
    batch: str | None
    mmap: bool

class MemoizeFactory(Protocol):
    @overload
    def __call__(
        self, max_bytes: int | str | None = "256 MiB", **options: Unpack[MemoizeOptions]
    ) -> Decorator: ...
    @overload
    def __call__(
        self, func: Method[Instance, P, R], /, **options: Unpack[MemoizeOptions]
    ) -> CachedMethod[Instance, P, R]: ...
    @overload
    def __call__(
        self, func: ClassMethod[P, R], /, **options: Unpack[MemoizeOptions]
    ) -> CachedClassMethod[P, R]: ...
    @overload
    def __call__(
        self, func: Callable[P, R], /, **options: Unpack[MemoizeOptions]
    ) -> Cached[P, R]: ...

class Factory(Protocol):
    @overload
    def __call__(
        self, maxsize: int | str | None = 128, typed: bool = False, **options: Unpack[Options]
    ) -> Decorator: ...
    @overload
    def __call__(
        self, func: Method[Instance, P, R], /, typed: bool = False, **options: Unpack[Options]
    ) -> CachedMethod[Instance, P, R]: ...
    @overload
    def __call__(
        self, func: ClassMethod[P, R], /, typed: bool = False, **options: Unpack[Options]
    ) -> CachedClassMethod[P, R]: ...
    @overload
    def __call__(
        self, func: Callable[P, R], /, typed: bool = False, **options: Unpack[Options]
    ) -> Cached[P, R]: ...
