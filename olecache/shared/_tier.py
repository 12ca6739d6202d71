"""`Tier`, and its handling of forks and of exit."""

from __future__ import annotations

import atexit
import contextlib
import functools
import math
import os
import sys
import weakref
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from olecache._engine import tag_index, tag_invalidation
from olecache._engine.clock import read_system_clock
from olecache._engine.tag_index import Tags
from olecache._engine.watched_tiers import poller, watched_tiers
from olecache._loading import run_steps_async
from olecache._loading.steps import BlockingCallStep, Steps, YieldStep
from olecache._loading.sync.driver import run_steps_sync
from olecache._support.fork_hooks import (
    detect_fork,
    register_after_fork,
    register_around_fork,
    register_before_logging,
)
from olecache._support.locks import ForkSafeRLock
from olecache._support.validation import validate_duration
from olecache.shared import _session
from olecache.shared._codec import Codec
from olecache.shared._invalidation import get_tracker, has_unshared_tagged_entries
from olecache.shared._locations import DefaultTimeout, resolve_location
from olecache.shared._session import TierSession
from olecache.shared._signing_key import get_signing_key

if TYPE_CHECKING:
    from typing_extensions import Self

_DEFAULT_TIMEOUT = DefaultTimeout(0.25)
#: An invalidation yields to the event loop after removing this many local entries.
_REMOVALS_PER_YIELD = 500

_lock = ForkSafeRLock()
_tiers: weakref.WeakSet[Tier] = weakref.WeakSet()
#: The tiers created for a location that was passed as `shared=`, so that each has one thread.
_implicit_tiers: weakref.WeakValueDictionary[Any, Tier] = weakref.WeakValueDictionary()


class _RedisClient(Protocol):
    def execute_command(self, *args: Any, **options: Any) -> Any: ...


TierLocation: TypeAlias = str | os.PathLike[str] | _RedisClient


class _CloseListener(Protocol):
    def on_close(self, session: TierSession) -> None: ...


class Tier:
    """A backend that the caches of several processes share. It connects at first use.

    If an unshared cache already has tagged entries, it connects immediately, to receive their
    invalidations. As a context manager, it closes on exit.

    Args:
        location: A SQLite file's path, a `redis://`, `rediss://` or `unix://` URL, or a sync redis-
            py or valkey-py client. A path's `~` is expanded, and its directory is created for this
            user only. A URL's `socket_timeout` and TLS settings apply.
        namespace: Separates this tier from others at the same location.
        secret: The HMAC key that signs values. With it, any picklable value can be shared.
        serializer: An object with `dumps` and `loads`, such as `json`.
        timeout: How long the backend may make no progress before the tier counts as down.
        lease: How long the lease of a process that has died stays valid.
        max_bytes: The size limit of a SQLite tier, such as "20 GB". By default a file keeps its
            last limit, and a new file has "1 GiB".

    Raises:
        TypeError: An argument has the wrong type, or `max_bytes` is given for Redis.
        ValueError: An argument is out of range, or `location` is malformed.
        ImportError: A Redis location requires the extra `redis`.
    """

    __module__ = "olecache.shared"

    def __init__(
        self,
        location: TierLocation,
        *,
        namespace: str = "olecache",
        secret: str | bytes | None = None,
        serializer: Any = None,
        timeout: float | timedelta = _DEFAULT_TIMEOUT,
        lease: float | timedelta = 10,
        max_bytes: int | str | None = None,
    ) -> None:
        self._session: TierSession | None = None
        _validate_string(namespace, "namespace", (str,))
        if secret is not None:
            _validate_string(secret, "secret", (str, bytes))
        methods = [getattr(serializer, name, None) for name in ("dumps", "loads")]
        if serializer is not None and not all(map(callable, methods)):
            raise TypeError("serializer must have the functions dumps and loads")
        self._options = {
            "namespace": namespace, "secret": secret, "serializer": serializer,
            "timeout": timeout, "lease": lease, "max_bytes": max_bytes,
        }  # fmt: skip
        if not isinstance(timeout, DefaultTimeout):
            timeout = _validate_positive_duration(timeout, "timeout")
        self._lease_duration = _validate_positive_duration(lease, "lease")
        self._location = resolve_location(location, namespace, timeout, max_bytes)
        secret = secret.encode() if isinstance(secret, str) else secret
        get_key: Callable[[], Any] = (lambda: None) if self._location.is_server else get_signing_key
        self._codec = Codec(secret, serializer, get_signing_key=get_key)
        self._tracker = get_tracker(self._location.storage_id, namespace)
        #: Invalidations that a closed session, or the parent process's, has not replayed.
        self._undelivered_changes: dict[bytes, bytes] = {}
        self._is_closed = self._has_caches = False
        self._close_listeners: weakref.WeakSet[_CloseListener] = weakref.WeakSet()
        #: Listeners that must stay alive until the tier closes, by cache name.
        self._retained_listeners: dict[str, _CloseListener] = {}
        with _lock:
            is_first = not (self._tracker.log_offset or self._tracker.validity in watched_tiers)
            _tiers.add(self)
            _update_watched_tiers()
        if is_first and has_unshared_tagged_entries():
            # A later first poll would have to remove them, since it cannot tell what it has missed.
            self._tracker.is_initializing = True
            try:
                self._get_session().validate_local_entries()
            finally:
                self._tracker.is_initializing = False

    def _get_session(self) -> TierSession:
        detect_fork()
        if (session := self._session) is not None:
            return session
        with _lock:
            if self._session is None:
                _, _, name, create_backend, timeout, _ = self._location
                session = TierSession(
                    create_backend(), self._tracker, name, timeout, self._lease_duration
                )
                if self._undelivered_changes:
                    session.outage_reason = "invalidations are pending"
                    session.enqueue_changes(self._undelivered_changes)
                self._session, self._undelivered_changes, self._is_closed = session, {}, False
                _update_watched_tiers()
            return self._session

    def _send_tag_changes(self, tags: Tags) -> Steps[None]:
        changes, session = list(map(self._tracker.make_tag_change, tags)), self._get_session()
        yield BlockingCallStep(session.thread_pool, session.invalidate_or_enqueue, (changes,))

    def _invalidate_tags(self, given_tags: Tags) -> Steps[None]:
        tags = tuple(map(tag_index.validate_tag, given_tags))

        def make_steps(sweep: Iterator[None]) -> Steps[None]:
            yield from self._send_tag_changes(tags)
            for count, _ in enumerate(sweep, 1):
                if not count % _REMOVALS_PER_YIELD:
                    yield YieldStep()

        return tag_invalidation.invalidate_stepwise(tags, make_steps)

    def invalidate_tag(self, tag: str, *more_tags: str) -> None:
        """Remove every entry of this tier that has any of the tags, in every process.

        During an outage the invalidation is queued.

        Args:
            tag: The tag to invalidate.
            *more_tags: Further tags to invalidate.

        Raises:
            TypeError: A tag is not a string.
        """
        run_steps_sync(self._invalidate_tags((tag, *more_tags)))

    async def ainvalidate_tag(self, tag: str, *more_tags: str) -> None:
        """Run `invalidate_tag` without blocking the event loop.

        Args:
            tag: The tag to invalidate.
            *more_tags: Further tags to invalidate.

        Raises:
            TypeError: A tag is not a string.
        """
        await run_steps_async(self._invalidate_tags((tag, *more_tags)))

    def close(self) -> None:
        """Stop the threads, close the connections and drop the local entries. A use reopens it.

        Raises:
            ConnectionError: Queued invalidations could not be delivered within 10 seconds.
        """
        detect_fork()
        with _lock:
            session, self._session, self._is_closed = self._session, None, True
            _update_watched_tiers()
        if session is None:
            return
        try:
            for listener in list(self._close_listeners):
                listener.on_close(session)
            message = session.flush_queue(read_system_clock() + _session.FLUSH_TIMEOUT)
        finally:
            self._retained_listeners.clear()
            session.close()
            self._undelivered_changes.update(session.queue)
            self._tracker.clear_local_entries()
        if message:
            raise ConnectionError(message)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        if session := vars(self).get("_session"):
            session.close_when_drained()
        if not (vars(self).get("_is_closed", True) or sys.is_finalizing()):
            self._is_closed = True
            _update_watched_tiers()

    def __repr__(self) -> str:
        return f"<Tier at {self._location.display_name}, namespace {self._options['namespace']!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        options = {k: v for k, v in self._options.items() if not isinstance(v, DefaultTimeout)}
        return functools.partial(type(self), **options), (self._location.argument,)


def _validate_string(value: Any, name: str, classes: tuple[type, ...]) -> None:
    if not isinstance(value, classes):
        raise TypeError(f"{name} must be a string, not {type(value).__name__}")
    if not value:
        raise ValueError(f"{name} must not be empty")


def _validate_positive_duration(value: Any, name: str) -> float:
    seconds = validate_duration(value, name)
    if seconds in (0, math.inf):
        raise ValueError(f"{name} must be more than zero and finite, got {value!r}")
    return seconds


def resolve_tier(shared: Any) -> Tier:
    """Return the tier for a `shared=` argument, which may be a location."""
    if isinstance(shared, Tier):
        return shared
    tier = Tier(shared)
    argument, storage_id = tier._location[:2]
    with _lock:
        key = argument if isinstance(argument, str) else None, storage_id
        return _implicit_tiers.setdefault(key, tier)


def list_tiers() -> list[Tier]:
    with _lock:
        return list(_tiers)


def invalidate_tags_in_all_tiers(tags: Tags) -> Steps[None]:
    """A closed tier is skipped, unless it has caches, whose next use would reopen it."""
    tiers = [tier for tier in list_tiers() if tier._has_caches or not tier._is_closed]
    if len({tier._tracker for tier in tiers}) > 1:
        # Another process may refill one tier from a later one, so a second pass goes in reverse.
        tiers += tiers[-2::-1]
    for tier in tiers:
        yield from tier._send_tag_changes(tags)


def _update_watched_tiers() -> None:
    """The unshared caches follow the tag invalidations of every tier that is not closed."""
    with _lock:
        trackers = {tier._tracker for tier in _tiers if not tier._is_closed}
        watched_tiers[:] = [tracker.validity for tracker in trackers]
        poller.has_unpolled_tiers = not all(tracker.log_offset for tracker in trackers)


def _poll_watched_tiers() -> Steps[None]:
    for tier in list_tiers():
        if not (tier._is_closed or tier._tracker.validity.is_valid()):
            session = tier._get_session()
            yield BlockingCallStep(session.thread_pool, session.validate_local_entries, ())
    poller.has_unpolled_tiers = False


@contextlib.contextmanager
def _pause_sessions() -> Iterator[None]:
    """Context manager for a fork, during which no background thread is inside an operation."""
    parent_id = os.getpid()
    sessions = [s for tier in list_tiers() if (s := tier._session) and s.stop_threads()]
    for session in sessions:
        session.close_backend()
    yield
    for session in sessions if os.getpid() == parent_id else ():
        session.start_thread()


def _detach_sessions() -> None:
    for tier in list_tiers():
        session, tier._session = tier._session, None
        if session is not None:
            tier._undelivered_changes.update(session.queue)
            session.detach_after_fork()


@atexit.register
def _close_tiers() -> None:
    _session.flush_sessions_at_exit()
    for tier in list_tiers():
        with contextlib.suppress(ConnectionError):  # The flush has logged it.
            tier.close()


poller.create_poll_steps = _poll_watched_tiers
poller.poll_blocking = lambda: run_steps_sync(_poll_watched_tiers())
register_before_logging()
register_around_fork(_pause_sessions, rank=0)
register_after_fork(_detach_sessions)
