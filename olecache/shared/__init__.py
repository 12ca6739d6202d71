"""One backend behind the caches of several processes, on SQLite or Redis.

    _tier, _caches, _locations   the public classes
    _functions                   a shared function's name and fingerprint, with _call_groups
    _region                      one cache's ids and values, with _entry_ref, _reads and _writes
    _single_flight               the lease protocol, with _background_refresh and _forced_refresh
    _key_encoding, _codec        the stored forms of keys and values
    _pickled_cache               caches that keep their values pickled
    _session                     one process's background thread and outage handling, with _leases
    _invalidation                applying the change log to local entries
    _backend                     the atomic operations that _sqlite and _redis implement

A hit is one backend read. On a miss, a process loads the key only under a lease, and the backend
accepts its commit only while that lease is valid. An invalidation cancels the lease and appends a
record to the change log, so the backend never holds a value from before an invalidation.

No lock is shared between processes beyond one backend operation. Within a process, a lock is held
over such an operation only to poll the change log, and to acquire the leases of a refresh.
"""

from olecache.shared._caches import AsyncSharedCache, SharedCache
from olecache.shared._tier import Tier

__all__ = ["AsyncSharedCache", "SharedCache", "Tier"]
