"""The group id that all variants of a call have in common, such as `f(1, y=2)` and `f(y=2, x=1)`.

Only an entry whose call had keyword arguments joins its group. The other variants follow from the
signature, so a caller computes their entry ids directly.
"""

from __future__ import annotations

import contextlib
from typing import Any

from olecache._keys.call_keys import KEYWORDS_FOLLOW, get_signature
from olecache._loading.cached_function import Args, Kwargs
from olecache.shared._backend import GROUP_CHANGE
from olecache.shared._key_encoding import UnshareableKeyError, compute_id, encode_key


class CallGroups:
    """Groups the calls of a function that uses the default key."""

    def __init__(self, func: Any, name_id: bytes, *, typed: bool) -> None:
        self._id_prefix, self._is_typed = name_id + GROUP_CHANGE, typed
        try:
            parameters = list(get_signature(func).parameters.values())
        except (TypeError, ValueError):
            parameters = []
        self._positional_names = [
            # A keyword with the name of a positional-only parameter goes to `**kwargs`.
            f"{parameter.name}/" if parameter.kind is parameter.POSITIONAL_ONLY else parameter.name
            for parameter in parameters
            if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
        ]
        self._encoded_defaults: dict[str, bytes] = {}
        for parameter in parameters:
            name = parameter.name + "/" * (parameter.kind is parameter.POSITIONAL_ONLY)
            if parameter.default is not parameter.empty:
                with contextlib.suppress(UnshareableKeyError):  # No shared call can pass it.
                    self._encoded_defaults[name] = self._encode_argument(parameter.default)

    def _encode_argument(self, value: Any) -> bytes:
        return encode_key((value, type(value)) if self._is_typed else value)

    def make_group_id(self, args: Args, kwargs: Kwargs) -> bytes:
        """Digest the arguments that differ from their defaults, by parameter name."""
        names, parts = self._positional_names, []
        for name, value in (*zip(names, args, strict=False), *kwargs.items()):
            if (encoded := self._encode_argument(value)) != self._encoded_defaults.get(name):
                parts.append(encode_key(name) + encoded)
        variadic = b"".join(map(self._encode_argument, args[len(names) :]))
        return compute_id(b"%b%b;%b" % (self._id_prefix, variadic, b"".join(sorted(parts))))

    def split_key(self, key: Any) -> tuple[Args, Kwargs] | None:
        """Return the call that `make_call_key` made `key` from, if it had keyword arguments."""
        for index, item in enumerate(key if type(key) is tuple else ()):
            if item is KEYWORDS_FOLLOW:
                items = key[index + 1 :]
                if self._is_typed:  # The type of each argument follows.
                    items = items[: (len(items) - index) // 3 * 2]
                return key[:index], dict(zip(items[::2], items[1::2], strict=True))
        return None
