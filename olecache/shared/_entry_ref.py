"""The handle that ties a local entry or a load to its entry in the tier, and the entry's labels."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

from olecache._engine.protocols import Store
from olecache._engine.tag_index import IndexKey, TagHandle, get_tag_set
from olecache.shared._backend import StoredEntry, unpack_ids
from olecache.shared._invalidation import InvalidationTracker

#: A shorter load does not affect `wait_timeout="auto"`, so its duration is not stored.
_MIN_RECORDED_SECONDS = 0.1


class EntryLabels(NamedTuple):
    """What other processes need to know of an entry beyond the backend's ids.

    A tag is its name or, if only its id is known, its key in the tag index.
    """

    declared_tags: tuple[IndexKey, ...] = ()
    collected_tags: tuple[IndexKey, ...] = ()
    keyword_names: tuple[str, ...] = ()
    load_seconds: float = 0.0


class EntryRef(TagHandle):
    """It serves as a `TagHandle` only after `register`, which a plain write does not need."""

    __slots__ = (
        "entry_id", "group_id", "is_loading", "is_registered", "keyword_names", "refresh_number",
        "tag_ids",
    )  # fmt: skip

    def __init__(self, key: Any, key_hash: int, entry_id: bytes, tag_ids: bytes = b"") -> None:
        self.key, self.hash, self.entry_id, self.tag_ids = key, key_hash, entry_id, tag_ids
        self.declared_tags, self.collected = (), None
        self.is_loading = self.is_registered = False
        #: If the entry is in a group, its id and the names of the call's keyword arguments.
        self.group_id = b""
        self.keyword_names: tuple[str, ...] = ()
        #: Increases with each `cache_refresh`, and is 0 for any other load.
        self.refresh_number = 0

    def register_tags(self, tracker: InvalidationTracker, store: Store) -> None:
        """Add it to the tag index, under the ids of the entry, its tags and its group."""
        prefix, tags, self.is_registered = tracker.index_prefix, self.declared_tags, True
        index_keys: tuple[bytes, ...] = (prefix + self.entry_id,)
        if packed_ids := self.tag_ids + self.group_id:
            index_keys += tuple(prefix + id_ for id_ in unpack_ids(packed_ids))
        super().__init__(store, self.key, self.hash, index_keys)
        if tags:
            self.declare_tags(store, tags)

    def mark_invalidated(self, invalidation_number: float) -> None:
        """An invalidation that precedes the function's call cannot make its result stale."""
        if self.is_loading:
            super().mark_invalidated(invalidation_number)

    def add_stored_tags(
        self, tracker: InvalidationTracker, store: Store, entry: StoredEntry, labels: EntryLabels
    ) -> bool:
        """Give it the tags of `entry`, and return whether any was new."""
        if not self.is_registered:
            self.register_tags(tracker, store)
        new_ids = set(unpack_ids(entry.tag_ids)) - set(unpack_ids(self.tag_ids + self.group_id))
        self.add_to_index(tuple(tracker.index_prefix + tag_id for tag_id in new_ids))
        if tags := frozenset(labels.declared_tags + labels.collected_tags) - {*self.declared_tags}:
            self.add_collected_tags(store, get_tag_set(tags))
        return bool(new_ids)

    def encode_labels(self, tracker: InvalidationTracker, load_seconds: float) -> bytes:
        seconds = round(load_seconds, 3) if load_seconds >= _MIN_RECORDED_SECONDS else 0
        if not (self.declared_tags or self.collected or self.keyword_names or seconds):
            return b""
        tags, count = self.list_inheritable_tags(), len(self.declared_tags)
        fields = {
            "tags": [tag for tag in tags[:count] if isinstance(tag, str)],
            "collected": [tag for tag in tags[count:] if isinstance(tag, str)],
            "ids": [tracker.get_tag_id(tag).decode() for tag in tags if isinstance(tag, bytes)],
            "keywords": self.keyword_names,
            "seconds": seconds,
        }
        return json.dumps({name: value for name, value in fields.items() if value}).encode()


def decode_labels(tracker: InvalidationTracker, data: bytes, tag_ids: bytes) -> EntryLabels:
    """Without `data`, as in an entry of an earlier release, the tags are those of `tag_ids`."""
    fields = json.loads(data) if data else {}
    ids = [tag_id.encode() for tag_id in fields.get("ids", ())] if data else unpack_ids(tag_ids)
    declared = *fields.get("tags", ()), *(tracker.index_prefix + tag_id for tag_id in ids)
    collected, keywords = tuple(fields.get("collected", ())), tuple(fields.get("keywords", ()))
    return EntryLabels(declared, collected, keywords, fields.get("seconds", 0))
