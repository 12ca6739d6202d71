"""A cache that learns what to evict."""

from typing import TYPE_CHECKING

from olecache import _pickle_compat, keys, policies
from olecache._decorators.explanation import Explanation
from olecache._decorators.factory import olecar_cache, olecar_method

# Pickled functions store the names `olecache._arrive` and `olecache._unpack`.
from olecache._decorators.serialization import rebuild_cached_function as _arrive  # noqa: F401
from olecache._decorators.serialization import restore_globals as _unpack  # noqa: F401
from olecache._engine import ENGINE
from olecache._engine.protocols import Reason
from olecache._invalidation import add_tags, ainvalidate_tag, invalidate_tag
from olecache._loading.bypass import bypass
from olecache._mapping.cache import AsyncOLeCaRCache, OLeCaRCache
from olecache._memoize import olecar_memoize
from olecache._stats.entry_info import EntryInfo
from olecache._stats.results import CacheInfo, CacheStats
from olecache._support.lazy_imports import make_lazy_getattr
from olecache._testing import advance_clock, clear_all

if TYPE_CHECKING:
    from olecache import metrics
else:
    __getattr__ = make_lazy_getattr(__name__, "metrics")

__all__ = [
    "ENGINE",
    "AsyncOLeCaRCache",
    "CacheInfo",
    "CacheStats",
    "EntryInfo",
    "Explanation",
    "OLeCaRCache",
    "Reason",
    "add_tags",
    "advance_clock",
    "ainvalidate_tag",
    "bypass",
    "clear_all",
    "invalidate_tag",
    "keys",
    "metrics",
    "olecar_cache",
    "olecar_memoize",
    "olecar_method",
    "policies",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_pickle_compat.register_stored_names()
