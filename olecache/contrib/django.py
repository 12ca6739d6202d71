"""Cache backends for Django.

    CACHES = {"default": {"BACKEND": "olecache.contrib.django.MemoryCache"}}
    CACHES = {"default": {"BACKEND": "olecache.contrib.django.TierCache", "LOCATION": path}}

Django makes a backend object for each thread or task, so the caches themselves are kept here.
"""

from __future__ import annotations

import os
from collections.abc import Awaitable, Callable, Hashable, Iterable
from pathlib import Path
from typing import Any

from asgiref.sync import sync_to_async
from django.conf import settings
from django.core.cache.backends.base import DEFAULT_TIMEOUT, MEMCACHE_MAX_KEY_LENGTH, BaseCache
from django.core.exceptions import ImproperlyConfigured
from django.core.signals import setting_changed

from olecache._engine.tag_index import validate_tag, validate_tags
from olecache._support.locks import ForkSafeRLock
from olecache._support.validation import validate_byte_count, warn_user
from olecache.contrib._memory_storage import MemoryStorage
from olecache.contrib._storage import (
    MISSING,
    CacheStorage,
    parse_boolean,
    parse_entry_count,
    validate_option_names,
)
from olecache.contrib._tier_storage import TierStorage, get_tier

__all__ = ["MemoryCache", "TierCache"]

#: Every backend of Django's takes these, so a site that moves here may have them.
_COMMON_OPTIONS = ["MAX_ENTRIES", "CULL_FREQUENCY"]
#: The keys of `cache_page` and of the `cache` template tag start with these.
_PAGE_KEY_PREFIXES = ("views.decorators.cache.", "template.cache.")

_lock = ForkSafeRLock()
_storages: dict[tuple[Any, ...], CacheStorage] = {}
#: The storages in memory, by all their settings. They outlive an override, as `LocMemCache`'s do.
_memory_storages: dict[tuple[Any, ...], CacheStorage] = {}


def _get_storage(
    identity: tuple[Any, ...], create_storage: Callable[[], CacheStorage]
) -> CacheStorage:
    with _lock:
        if identity not in _storages:
            _storages[identity] = create_storage()
        return _storages[identity]


def _reset_storages(*, setting: str, **_: Any) -> None:
    """A test has overridden the settings, and may need other limits."""
    if setting == "CACHES":
        with _lock:
            _storages.clear()


setting_changed.connect(_reset_storages)


def _find_alias(location: Any, params: dict[str, Any]) -> str:
    """Django never tells a backend its alias, so it is found by its settings."""
    for alias, given in settings.CACHES.items():
        rest = {name: value for name, value in given.items() if name not in ("BACKEND", "LOCATION")}
        is_ours = "olecache" in str(given.get("BACKEND"))
        if is_ours and given.get("LOCATION", "") == location and rest == params:
            return str(alias)
    return "django"


def _make_async_method(name: str) -> Callable[..., Awaitable[Any]]:
    async def method(self: BaseCache, *args: Any, **kwargs: Any) -> Any:
        return await sync_to_async(getattr(self, name))(*args, **kwargs)

    method.__name__ = method.__qualname__ = f"a{name}"
    method.__doc__ = f"Run `{name}` in a thread, with the same parameters and result."
    return method


class _BaseBackend(BaseCache):  # type: ignore[misc]  # Django has no types.
    def __init__(self, location: Any, params: dict[str, Any]) -> None:
        BaseCache.__init__(self, params)
        try:
            self._storage = self._find_storage(location, params, params.get("OPTIONS", {}))
        except (TypeError, ValueError, OSError, ImportError) as error:
            alias = _find_alias(location, params)
            raise ImproperlyConfigured(f"CACHES[{alias!r}]: {error}") from error

    def _find_storage(
        self, location: Any, params: dict[str, Any], options: dict[str, Any]
    ) -> CacheStorage:
        raise NotImplementedError

    def validate_key(self, key: str) -> None:
        """Django's check takes half of a hit, so it gets only the keys that it might warn about."""
        if len(key) > MEMCACHE_MAX_KEY_LENGTH or " " in key or not key.isprintable():
            super().validate_key(key)

    def _to_ttl(self, timeout: Any) -> float | None:
        timeout = self.default_timeout if timeout is DEFAULT_TIMEOUT else timeout
        return None if timeout is None else float(max(timeout, 0))

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        return self._storage.get(self.make_and_validate_key(key, version), default)

    def has_key(self, key: Any, version: int | None = None) -> bool:
        return self.get(key, MISSING, version) is not MISSING

    def _map_keys(self, keys: Iterable[Any], version: int | None) -> dict[str, Any]:
        """Map each storage key to the caller's key."""
        return {self.make_and_validate_key(key, version): key for key in keys}

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        given = self._map_keys(keys, version)
        return {given[key]: value for key, value in self._storage.get_many(list(given)).items()}

    def set(
        self,
        key: Any,
        value: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: Iterable[str] | None = None,
    ) -> None:
        is_page = isinstance(key, str) and key.startswith(_PAGE_KEY_PREFIXES)
        key, tags = (
            self.make_and_validate_key(key, version),
            () if tags is None else validate_tags(tags),
        )
        self._storage.set(key, value, self._to_ttl(timeout), tags, is_page)

    def set_many(
        self,
        data: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: Iterable[str] | None = None,
    ) -> list[Any]:
        """Return the keys that could not be stored."""
        given = self._map_keys(data, version)
        values = {key: data[user_key] for key, user_key in given.items()}
        return [
            given[key]
            for key in self._storage.set_many(values, self._to_ttl(timeout), validate_tags(tags))
        ]

    def add(
        self,
        key: Any,
        value: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: Iterable[str] | None = None,
    ) -> bool:
        key = self.make_and_validate_key(key, version)
        return self._storage.add(key, value, self._to_ttl(timeout), validate_tags(tags))

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        return self._storage.touch(self.make_and_validate_key(key, version), self._to_ttl(timeout))

    def incr(self, key: Any, delta: int = 1, version: int | None = None) -> Any:
        value = self._storage.incr(self.make_and_validate_key(key, version), delta)
        if value is MISSING:
            raise ValueError(f"Key '{key}' not found")
        return value

    def incr_version(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        """Move the value to another version, with its tags."""
        version = self.version if version is None else version
        old_key, new_key = (self.make_and_validate_key(key, v) for v in (version, version + delta))
        if not self._storage.copy(old_key, new_key, self._to_ttl(DEFAULT_TIMEOUT)):
            raise ValueError(f"Key '{key}' not found")
        if not self._storage.delete_many([old_key]):  # It was invalidated during the copy.
            self._storage.delete_many([new_key])
        return version + delta

    def delete(self, key: Any, version: int | None = None) -> bool:
        return bool(self._storage.delete_many([self.make_and_validate_key(key, version)]))

    def delete_many(self, keys: Iterable[Any], version: int | None = None) -> None:
        self._storage.delete_many(list(self._map_keys(keys, version)))

    def invalidate_tag(self, tag: str) -> None:
        """Remove every entry of this cache that has a tag, whatever its version.

        Args:
            tag: The tag to invalidate.

        Raises:
            TypeError: `tag` is not a string.
            ConnectionError: The tier is down, and `IGNORE_EXCEPTIONS` is not set.
        """
        self._storage.invalidate_tag(validate_tag(tag))

    def clear(self) -> None:
        self._storage.clear()

    def get_or_set(
        self,
        key: Any,
        default: Any,
        timeout: Any = DEFAULT_TIMEOUT,
        version: int | None = None,
        *,
        tags: Iterable[str] | None = None,
    ) -> Any:
        compute = default if callable(default) else lambda: default
        key = self.make_and_validate_key(key, version)
        return self._storage.get_or_set(key, compute, self._to_ttl(timeout), validate_tags(tags))

    # Django's own take no tags, or are made of several calls, which is neither atomic nor quick.
    aset, aadd, aincr = (
        _make_async_method("set"),
        _make_async_method("add"),
        _make_async_method("incr"),
    )
    aget_many, aset_many = _make_async_method("get_many"), _make_async_method("set_many")
    adelete_many, aget_or_set = _make_async_method("delete_many"), _make_async_method("get_or_set")
    aincr_version = _make_async_method("incr_version")
    ainvalidate_tag = _make_async_method("invalidate_tag")


class MemoryCache(_BaseBackend):
    """An in-process replacement for `LocMemCache`.

    It implements Django's cache API. `set`, `set_many`, `add` and `get_or_set` also take `tags`.

    Args:
        location: Distinguishes this cache from the others in the process.
        params: The rest of the `CACHES` entry. Its `OPTIONS` are `MAX_ENTRIES` and `MAX_BYTES`.

    Raises:
        ImproperlyConfigured: A setting is unknown or invalid.
    """

    def _find_storage(
        self, location: Any, params: dict[str, Any], options: dict[str, Any]
    ) -> CacheStorage:
        validate_option_names(options, [*_COMMON_OPTIONS, "MAX_BYTES"])
        max_bytes = validate_byte_count(options.get("MAX_BYTES"), "MAX_BYTES")
        max_entries = None if max_bytes is not None else self._max_entries
        if "MAX_ENTRIES" in options:
            max_entries = parse_entry_count(options["MAX_ENTRIES"], "MAX_ENTRIES")
        all_settings = location, self.key_prefix, max_entries, max_bytes

        def create_storage() -> CacheStorage:
            if all_settings not in _memory_storages:
                alias = _find_alias(location, params)
                _memory_storages[all_settings] = MemoryStorage(alias, max_entries, max_bytes)
            return _memory_storages[all_settings]

        return _get_storage((location, self.key_prefix), create_storage)


class TierCache(_BaseBackend):
    """A Django backend that all workers share, on SQLite or Redis.

    It implements Django's cache API. `set`, `set_many`, `add` and `get_or_set` also take `tags`.

    Args:
        location: A SQLite path, a Redis URL or a `Tier`.
        params: The rest of the `CACHES` entry. Its `OPTIONS` are `MAX_BYTES`, `LOCAL_ENTRIES`,
            `SECRET` and `IGNORE_EXCEPTIONS`.

    Raises:
        ImproperlyConfigured: A setting is unknown or invalid.
    """

    def _find_storage(
        self, location: Any, params: dict[str, Any], options: dict[str, Any]
    ) -> CacheStorage:
        known = ["MAX_BYTES", "LOCAL_ENTRIES", "SECRET", "IGNORE_EXCEPTIONS"]
        validate_option_names(options, [*_COMMON_OPTIONS, *known])
        ignores_outages = parse_boolean(
            options.get("IGNORE_EXCEPTIONS", False), "IGNORE_EXCEPTIONS"
        )
        secret = options.get("SECRET")
        if secret is not None and not (secret and isinstance(secret, (str, bytes))):
            raise ValueError("SECRET must be a string that is not empty")
        secrets = (secret,) if secret else (settings.SECRET_KEY, *settings.SECRET_KEY_FALLBACKS)
        local_entries = parse_entry_count(options.get("LOCAL_ENTRIES", 0), "LOCAL_ENTRIES")
        max_bytes = validate_byte_count(options.get("MAX_BYTES"), "MAX_BYTES")

        def create_storage() -> CacheStorage:
            tier = get_tier(
                location, max_bytes, location_setting="LOCATION", max_bytes_setting="MAX_BYTES"
            )
            name, alias = f"django:{self.key_prefix}", _find_alias(location, params)
            _warn_about_path(location, alias)
            return TierStorage(
                tier,
                name,
                alias=alias,
                secrets=secrets,
                local_entries=local_entries,
                ignores_outages=ignores_outages,
            )

        if not isinstance(location, Hashable):
            return create_storage()  # which raises the error
        identity = location, self.key_prefix, secrets, local_entries, max_bytes, ignores_outages
        return _get_storage(identity, create_storage)


def _warn_about_path(location: Any, alias: str) -> None:
    """Warn of what Django's system checks report for its own file cache."""
    if not isinstance(location, (str, os.PathLike)) or "://" in str(location):
        return
    path, setting = Path(location).expanduser(), f"CACHES[{alias!r}]['LOCATION']"
    if not path.is_absolute():
        warn_user(f"{setting} is relative, so each working directory gets another cache")
    static = [d[1] if isinstance(d, (list, tuple)) else d for d in settings.STATICFILES_DIRS]
    for directory in filter(None, (settings.MEDIA_ROOT, settings.STATIC_ROOT, *static)):
        if path.resolve().is_relative_to(Path(directory).resolve()):
            warn_user(f"{setting} is inside {directory}, from where it may be served")
