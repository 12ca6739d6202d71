"""The default policy. Start reading at `policy.py`."""

#: With fewer entries the policy is exact LRU, because one wrong eviction from such a small cache
#: can make a memoized recursion exponential.
MIN_ENTRIES_TO_LEARN = 8
