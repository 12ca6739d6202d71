"""The private names that stored pickles contain, mapped to the objects that they mean today."""

import sys
from types import ModuleType

from olecache._engine.protocols import Reason
from olecache._keys import call_keys, signature_keys
from olecache._stats.results import CacheInfo, CacheStats

_STORED_NAMES: dict[str, dict[str, object]] = {
    # Written by 0.1.
    "olecache._stats": {"CacheInfo": CacheInfo, "CacheStats": CacheStats, "Reason": Reason},
    "olecache._arguments": {"_Marker": call_keys._Marker},
    "olecache.keys": {"_Tag": signature_keys.KeyPart, "_BySignature": signature_keys.BySignature},
    # Written by 0.2.0 and later.
    "olecache._engine.arguments": {"_Marker": call_keys._Marker},
    "olecache._engine.signatures": {
        "BySignature": signature_keys.BySignature,
        "KeyPart": signature_keys.KeyPart,
        "Style": signature_keys.KeyOptions,
        "_is_unhashable": signature_keys._is_unhashable,
    },
}


def register_stored_names() -> None:
    """Make each stored name importable, creating an alias module where none has that name."""
    for module_name, attributes in _STORED_NAMES.items():
        vars(sys.modules.setdefault(module_name, ModuleType(module_name))).update(attributes)
