"""The tables of format 2, and the SQL expressions that define a valid entry.

A *generation* is an offset in `change_log`. An entry has the generation at which it was stored.
Invalidating a namespace, a cache or a tag adds a row to `invalidations`, which makes that id's
entries of earlier generations invalid. So neither a write nor an invalidation touches other
entries. The *sweep* (see `procedures`) later deletes invalid entries, and then the invalidation.
"""

from olecache.shared._backend import NO_EXPIRY, unpack_ids

FORMAT_VERSION = 2
#: Identifies a database as olecache's, in its header.
APPLICATION_ID = b"OLeC"

#: The system clock in milliseconds, as SQLite reads it, so patching `time` does not affect it. It
#: is constant during a statement.
NOW = "CAST((julianday('now') - 2440587.5) * 86400000 + 0.5 AS INTEGER)"
#: A later timestamp was written before the clock was set back, so its age is unknown.
MAX_TIMESTAMP = f"({NOW} + 1000)"
GENERATION = "(SELECT max(log_offset) FROM change_log)"
#: An offset as the tier sees it. The nonce distinguishes a recreated or restored file.
ENCODED_OFFSET = "CAST(log_offset || ' ' || nonce AS BLOB)"

# `data` is the last column, so that reading the others touches no overflow page.
CREATE_STATEMENTS = f"""
PRAGMA application_id = {int.from_bytes(APPLICATION_ID, "big")};

PRAGMA user_version = {FORMAT_VERSION};

CREATE TABLE entries (
    id BLOB UNIQUE NOT NULL, revision INTEGER, stored_at INTEGER, expires_at INTEGER,
    generation INTEGER, namespace_id BLOB, name_id BLOB, group_id BLOB, counter INTEGER,
    blob_name TEXT, size INTEGER,
    is_protected INTEGER, priority REAL, cost_per_byte REAL, access_credit REAL,
    accessed_at INTEGER, name TEXT, code_version TEXT, load_seconds REAL,
    tag_ids TEXT, -- A JSON array, or NULL.
    data BLOB);

CREATE INDEX entries_by_expiry ON entries (expires_at) WHERE expires_at < {NO_EXPIRY};

CREATE INDEX entries_by_priority ON entries (is_protected, priority, accessed_at);

CREATE INDEX entries_by_group ON entries (group_id) WHERE group_id NOT NULL;

CREATE INDEX entries_by_blob ON entries (blob_name) WHERE blob_name NOT NULL;

CREATE TABLE invalidations (generation INTEGER PRIMARY KEY, id BLOB UNIQUE);

CREATE TABLE leases (
    id BLOB PRIMARY KEY, token BLOB, renewed_at INTEGER, expires_at INTEGER, awaited_id BLOB,
    owner_count INTEGER DEFAULT 1, needs_owner INTEGER DEFAULT 0,
    next_call_at INTEGER, call_delay_ms INTEGER, -- The schedule of additional calls.
    dependency_ids BLOB -- The packed ids whose invalidation deletes the lease.
) WITHOUT ROWID;

CREATE TABLE change_log (
    log_offset INTEGER PRIMARY KEY, nonce INTEGER DEFAULT (random()), writer_id BLOB, change BLOB);

INSERT INTO change_log (writer_id, change) VALUES (x'', x'');

CREATE TABLE caches (name_id BLOB PRIMARY KEY, oldest_release TEXT, version_history BLOB);

CREATE TABLE blobs (
    name TEXT PRIMARY KEY, size INTEGER, retained_until INTEGER) WITHOUT ROWID;

CREATE INDEX blobs_by_retention ON blobs (retained_until) WHERE retained_until < {NO_EXPIRY};

CREATE TABLE state (
    max_bytes INTEGER, blob_bytes INTEGER DEFAULT 0, inflation REAL DEFAULT 0,
    sweep_rowid INTEGER DEFAULT 0, sweep_generation INTEGER, swept_generation INTEGER DEFAULT 0);

INSERT INTO state DEFAULT VALUES;

CREATE TRIGGER release_deleted_blob AFTER DELETE ON entries WHEN OLD.blob_name NOT NULL
BEGIN UPDATE blobs SET retained_until = 0 WHERE name = OLD.blob_name; END;

CREATE TRIGGER release_replaced_blob AFTER UPDATE OF blob_name ON entries
WHEN OLD.blob_name NOT NULL
BEGIN UPDATE blobs SET retained_until = 0 WHERE name = OLD.blob_name; END;

CREATE TRIGGER add_blob_bytes AFTER INSERT ON blobs
BEGIN UPDATE state SET blob_bytes = blob_bytes + NEW.size; END;

CREATE TRIGGER subtract_blob_bytes AFTER DELETE ON blobs
BEGIN UPDATE state SET blob_bytes = blob_bytes - OLD.size; END;
""".split("\n\n")

#: These three are conditions on a row of `entries`. A damaged `tag_ids` counts as invalidated.
IS_INVALIDATED = """CASE
    WHEN entries.generation >= coalesce((SELECT max(generation) FROM invalidations), 0) THEN 0
    WHEN EXISTS (SELECT 1 FROM invalidations WHERE id = namespace_id
        AND generation > entries.generation) THEN 1
    WHEN EXISTS (SELECT 1 FROM invalidations WHERE id = name_id
        AND generation > entries.generation) THEN 1
    WHEN tag_ids IS NULL THEN 0
    WHEN json_valid(tag_ids) THEN EXISTS (
        SELECT 1 FROM json_each(tag_ids) AS tag CROSS JOIN invalidations
        WHERE invalidations.id = CAST(tag.value AS BLOB) AND generation > entries.generation)
    ELSE 1 END"""
IS_FUTURE_DATED = f"(stored_at > {MAX_TIMESTAMP} AND expires_at < {NO_EXPIRY})"
IS_VALID = f"(expires_at > {NOW} AND NOT {IS_FUTURE_DATED} AND NOT {IS_INVALIDATED})"
REMAINING_TTL = f"CASE WHEN expires_at < {NO_EXPIRY} THEN expires_at - {NOW} ELSE {NO_EXPIRY} END"

#: The total size of the blobs that are being written.
RESERVED_BLOB_BYTES = f"""(SELECT coalesce(sum(size), 0) FROM blobs
    WHERE retained_until > {NOW} AND retained_until < {NO_EXPIRY})"""
#: The ids in a parameter that `encode_id_array` made.
ID_ARRAY = "(SELECT CAST(value AS BLOB) FROM json_each(?))"


def encode_id_array(packed_ids: bytes) -> str:
    """Return `packed_ids` as a JSON array, or an empty string if there are none."""
    return (b'["%b"]' % b'","'.join(unpack_ids(packed_ids))).decode() if packed_ids else ""
