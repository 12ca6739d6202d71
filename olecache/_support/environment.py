"""`OLECACHE_DISABLE`, which is read whenever a cache or a tier is created."""

from __future__ import annotations

import os
from typing import Literal


def is_disabled(feature: Literal["functions", "shared", "all"]) -> bool:
    """Return whether `OLECACHE_DISABLE` turns `feature` off. "all" includes "shared"."""
    setting = os.environ.get("OLECACHE_DISABLE", "")
    if setting not in ("", "functions", "shared", "all"):
        raise ValueError(
            f"OLECACHE_DISABLE must be 'functions', 'shared', 'all' or empty, got {setting!r}"
        )
    return setting == feature or (setting, feature) == ("all", "shared")
