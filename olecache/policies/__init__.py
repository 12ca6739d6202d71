"""Eviction policies. The `policy` argument accepts an instance of one of these, or its name."""

from olecache.policies._config import LFU, LRU, Adaptive, LeCaR, OLeCaR
from olecache.policies._experts import Entry, Expert

__all__ = ["LFU", "LRU", "Adaptive", "Entry", "Expert", "LeCaR", "OLeCaR"]
