"""Cache backends for Django and Flask-Caching.

`django` and `flask` adapt each framework's keys, timeouts and errors to a `_storage.CacheStorage`,
which is a `_memory_storage.MemoryStorage` or a `_tier_storage.TierStorage`.
"""
