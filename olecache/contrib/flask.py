"""Cache backends for Flask-Caching.

app.config["CACHE_TYPE"] = "olecache.contrib.flask.MemoryCache"
app.config.update(CACHE_TYPE="olecache.contrib.flask.TierCache", CACHE_LOCATION="cache.db")
"""

from __future__ import annotations

from typing import Any

from flask import Flask
from flask_caching.backends.base import BaseCache
from typing_extensions import Self

from olecache._support.validation import validate_byte_count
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

#: Flask-Caching adds these to `CACHE_OPTIONS`, for the base class.
_COMMON_OPTIONS = ["default_timeout", "ignore_delete_many_errors"]
#: `SimpleCache` takes a threshold of 0 for this.
_DEFAULT_THRESHOLD = 500
#: The default keys of `cached` and of the `cache` template tag start with these.
_PAGE_KEY_PREFIXES = ("view/", "_template_fragment_cache_")

#: Marks what a `CACHE_SERIALIZER` has made.
_SERIALIZED = "olecache.contrib.flask.serialized"


class _BaseBackend(BaseCache):
    #: Flask-Caching puts `CACHE_SERIALIZER` here.
    serializer: Any = None

    def __init__(self, storage: CacheStorage, **common_options: Any) -> None:
        super().__init__(**common_options)
        self._storage = storage

    @classmethod
    def factory(
        cls, app: Flask, config: dict[str, Any], args: list[Any], kwargs: dict[str, Any]
    ) -> Self:
        try:
            if args:
                raise ValueError("it takes no CACHE_ARGS")
            storage = cls._create_storage(app, config, kwargs)
        except (TypeError, ValueError, OSError) as error:
            raise ValueError(f"a setting of {cls.__name__} is invalid: {error}") from error
        return cls(storage, **{name: kwargs[name] for name in _COMMON_OPTIONS if name in kwargs})

    @staticmethod
    def _create_storage(
        app: Flask, config: dict[str, Any], options: dict[str, Any]
    ) -> CacheStorage:
        raise NotImplementedError

    def _to_ttl(self, timeout: Any) -> float | None:
        """Here a timeout of 0 means no expiry, and None is the default."""
        seconds = self._normalize_timeout(timeout)
        return None if seconds == 0 else max(seconds, 0)

    def _serialize_value(self, value: Any) -> Any:
        """A number stays as it is, so that it can be added to."""
        if self.serializer is None or type(value) in (int, float):
            return value
        return _SERIALIZED, self.serializer.dumps(value)

    def _deserialize_value(self, stored: Any) -> Any:
        is_serialized = type(stored) is tuple and len(stored) == 2 and type(stored[0]) is str
        if not (is_serialized and stored[0] == _SERIALIZED):
            return stored
        _marker, data = stored
        return None if self.serializer is None or data is None else self.serializer.loads(data)

    def get(self, key: str) -> Any:
        return self._deserialize_value(self._storage.get(key))

    def get_many(self, *keys: str) -> list[Any]:
        found = self._storage.get_many(list(keys))
        return [self._deserialize_value(found.get(key)) for key in keys]

    def has(self, key: str) -> bool:
        return self._storage.get(key, MISSING) is not MISSING

    def set(self, key: str, value: Any, timeout: Any = None) -> bool:
        is_page = str(key).startswith(_PAGE_KEY_PREFIXES)
        return self._storage.set(
            key, self._serialize_value(value), self._to_ttl(timeout), (), is_page
        )

    def set_many(self, mapping: dict[str, Any], timeout: Any = None) -> list[Any]:
        values = {key: self._serialize_value(value) for key, value in mapping.items()}
        failed = set(self._storage.set_many(values, self._to_ttl(timeout)))
        return [key for key in mapping if key not in failed]

    def add(self, key: str, value: Any, timeout: Any = None) -> bool:
        return self._storage.add(key, self._serialize_value(value), self._to_ttl(timeout))

    def delete(self, key: str) -> bool:
        return bool(self._storage.delete_many([key]))

    def delete_many(self, *keys: str) -> list[Any]:
        """A key that was absent counts as deleted, and never prevents deleting the others."""
        self._storage.delete_many(list(keys))
        return list(keys)

    def clear(self) -> bool:
        self._storage.clear()
        return True

    def inc(self, key: str, delta: int = 1) -> Any:
        """A key that is missing starts at `delta`."""
        while (value := self._storage.incr(key, delta)) is MISSING:
            if self.add(key, delta):
                return delta
            if not self.has(key):  # It exceeds the capacity.
                return None
        return value

    def dec(self, key: str, delta: int = 1) -> Any:
        return self.inc(key, -delta)


class MemoryCache(_BaseBackend):
    """An in-process replacement for `SimpleCache`, with Flask-Caching's backend API.

    Select it with `CACHE_TYPE`. It reads `CACHE_THRESHOLD`, and `max_bytes` in `CACHE_OPTIONS`. An
    invalid setting raises `ValueError`.
    """

    @staticmethod
    def _create_storage(
        app: Flask, config: dict[str, Any], options: dict[str, Any]
    ) -> CacheStorage:
        validate_option_names(options, [*_COMMON_OPTIONS, "max_bytes"])
        threshold = parse_entry_count(
            config["CACHE_THRESHOLD"] or _DEFAULT_THRESHOLD, "CACHE_THRESHOLD"
        )
        return MemoryStorage(app.name, threshold, validate_byte_count(options.get("max_bytes")))


class TierCache(_BaseBackend):
    """A backend that all workers share, with Flask-Caching's backend API.

    Select it with `CACHE_TYPE`. `CACHE_LOCATION` is a SQLite path, a Redis URL or a `Tier`. Its
    `CACHE_OPTIONS` are `max_bytes`, `local_entries`, `secret` and `ignore_exceptions`. An invalid
    setting raises `ValueError`.
    """

    @staticmethod
    def _create_storage(
        app: Flask, config: dict[str, Any], options: dict[str, Any]
    ) -> CacheStorage:
        known = ["max_bytes", "local_entries", "secret", "ignore_exceptions"]
        validate_option_names(options, [*_COMMON_OPTIONS, *known])
        location = config.get("CACHE_LOCATION")
        ignores_outages = parse_boolean(
            options.get("ignore_exceptions", False), "ignore_exceptions"
        )
        secrets = [app.secret_key, *(app.config.get("SECRET_KEY_FALLBACKS") or ())]
        if "secret" in options:
            secrets = [options["secret"]]
        if not (secrets[0] and isinstance(secrets[0], (str, bytes))):
            raise ValueError(
                "it signs what it stores, so set SECRET_KEY first, or the option secret"
            )
        local_entries = parse_entry_count(options.get("local_entries", 0), "local_entries")
        max_bytes = validate_byte_count(options.get("max_bytes"))
        tier = get_tier(
            location,
            max_bytes,
            location_setting="CACHE_LOCATION",
            max_bytes_setting="CACHE_OPTIONS",
        )
        name = f"flask:{config['CACHE_KEY_PREFIX']}"
        return TierStorage(
            tier,
            name,
            alias=app.name,
            secrets=secrets,
            local_entries=local_entries,
            ignores_outages=ignores_outages,
        )
