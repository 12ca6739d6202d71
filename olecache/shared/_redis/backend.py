"""`Backend` on Redis and Valkey. A read takes only plain commands, and a write takes a script."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from itertools import chain
from typing import Any, cast

from olecache._engine.clock import read_system_clock
from olecache.shared._backend import (
    ID_LENGTH,
    KEY_CHANGE,
    NO_EXPIRY,
    Backend,
    ChangeBatch,
    CommitRequest,
    EncodedValue,
    IncrementFailure,
    Lease,
    LeaseConflict,
    LeaseOptions,
    LeaseRequest,
    Release,
    Scope,
    StoredEntry,
    WriteRequest,
    get_change_id,
    has_wait_cycle,
    split_into_batches,
    unpack_ids,
)
from olecache.shared._redis import scripts
from olecache.shared._redis.client import Client
from olecache.shared._redis.connections import pack_command
from olecache.shared._redis.discovery import Server
from olecache.shared._redis.scripts import GENERATION_LENGTH
from olecache.shared._redis.subscription import Subscription

#: The limits on one request, so that none blocks the server's other clients for long.
_MAX_VALUE_SIZE, _MAX_BATCH_KEYS, _MAX_BATCH_GENERATIONS = 16 * 2**20, 1000, 8000
#: A sweep runs after a clear, and also at growing intervals for the entries of invalidated tags.
_MIN_SWEEP_INTERVAL, _MAX_SWEEP_INTERVAL = 2.0, 3600.0
_ENTRY_FIELDS = b"value", b"stamps", b"stored", b"expires", b"count", b"count_of", b"lease_until"
#: An entry's stamps start with those of its namespace and its cache.
_TAGS_START = 2 * GENERATION_LENGTH
_TIME = pack_command(b"TIME")
_ACL_COMMANDS = "+@read +@write +@scripting +@connection +time"

#: A script's arguments for one entry. They start with its id and the packed ids of its generations.
_Row = tuple[Any, ...]


def _format_optional(number: int | None) -> bytes:
    return b"" if number is None else b"%d" % number


def _format_value(value: EncodedValue) -> tuple[bytes, bytes, bytes]:
    return value.data, b"%d" % value.ttl_ms, _format_optional(value.counter)


def _make_write_row(scope: Scope, request: WriteRequest) -> _Row:
    ids = scope.namespace_id + scope.name_id + request.tag_ids + request.group_id
    return request.entry_id, ids, request.group_id, *_format_value(request.value)


def _compute_weight(row: _Row) -> float:
    by_generations = len(row[1]) / ID_LENGTH / _MAX_BATCH_GENERATIONS
    return max(1 / (_MAX_BATCH_KEYS + 0.5), by_generations, sum(map(len, row)) / _MAX_VALUE_SIZE)


def _extract_ids(stamps: bytes) -> bytes:
    return b"".join([stamps[i : i + ID_LENGTH] for i in range(0, len(stamps), GENERATION_LENGTH)])


def _find_unexpected_ids(hashes: list[Any], expected_ids: bytes) -> list[bytes]:
    stamps = b"".join([fields[1][_TAGS_START:] for fields in hashes if _has_stamps(fields)])
    return list({*unpack_ids(_extract_ids(stamps))} - {*unpack_ids(expected_ids)}) if stamps else []


def _has_stamps(fields: Any) -> bool:
    """`fields` is an error if the key has another type."""
    return type(fields) is list and len(fields[1] or b"") >= _TAGS_START


def _decode_entry(fields: Any, current: set[bytes], now: int) -> StoredEntry | None:
    if not (_has_stamps(fields) and current.issuperset(unpack_ids(fields[1], GENERATION_LENGTH))):
        return None
    data, stamps, stored, expires, count, count_of, lease_until = fields
    try:
        expires_at, age_ms = int(float(expires)), max(now - int(float(stored)), 0)
        count = count if count and count_of and count_of.startswith(stored) else b""
        counter, has_expired_lease = (
            int(count) if count else None,
            float(lease_until or "inf") <= now,
        )
    except (TypeError, ValueError, OverflowError):  # A field is missing or damaged.
        return None
    if data is None or expires_at <= now:
        return None
    tag_ids = _extract_ids(stamps[_TAGS_START:]) if len(stamps) > _TAGS_START else b""
    ttl_ms, revision = (
        NO_EXPIRY if expires_at >= NO_EXPIRY else expires_at - now,
        stored + b" " + count,
    )
    return StoredEntry(data, tag_ids, ttl_ms, age_ms, revision, counter, has_expired_lease)


def _decode_entries(hashes: list[Any], generations: Any, clock: Any) -> list[StoredEntry | None]:
    current = {generation[:GENERATION_LENGTH] for generation in generations if generation}
    now = int(clock[0]) * 1000 + int(clock[1]) // 1000
    return [_decode_entry(fields, current, now) for fields in hashes]


class RedisBackend(Backend):
    is_owner_only = False
    max_value_size = max_inline_size = _MAX_VALUE_SIZE
    #: The default event loop on Windows cannot watch a socket.
    has_async_reads = sys.platform != "win32"

    def __init__(self, server: Server, namespace: str, timeout: float) -> None:
        self._client = client = Client(server, namespace, timeout)
        self._subscription = Subscription(client)
        self._entry_prefix, self._generation_prefix = client.prefix + b"e:", client.prefix + b"s:"
        #: An entry's id between these two is the command that reads it.
        command = pack_command(b"HMGET", self._entry_prefix + b"?" * ID_LENGTH, *_ENTRY_FIELDS)
        self._read_head, self._read_tail = command.split(b"?" * ID_LENGTH)
        self._is_sweeping, self._sweep_interval = False, _MIN_SWEEP_INTERVAL
        self._next_sweep_time = read_system_clock() + _MIN_SWEEP_INTERVAL

    def open(self) -> None:
        """The properties are constants."""

    # Reads

    def _pack_generation_read(self, *ids: bytes) -> bytes:
        return pack_command(b"MGET", *map(self._generation_prefix.__add__, ids))

    def _pack_reads(self, scope: Scope, entry_ids: Sequence[bytes], expected_ids: bytes) -> bytes:
        """A generation is never recreated, so one that is current last was current throughout."""
        head, tail, ids = self._read_head, self._read_tail, unpack_ids(expected_ids)
        generation_read = self._pack_generation_read(scope.namespace_id, scope.name_id, *ids)
        return head + (tail + head).join(entry_ids) + tail + generation_read + _TIME

    def _read_entries(
        self, scope: Scope, entry_ids: Sequence[bytes], expected_ids: bytes = b""
    ) -> list[StoredEntry | None]:
        send, request = self._client.send_commands, self._pack_reads(scope, entry_ids, expected_ids)
        *hashes, generations, clock = send(request, len(entry_ids) + 2)
        if ids := _find_unexpected_ids(hashes, expected_ids):
            generations += send(self._pack_generation_read(*ids), 1)[0]
        return _decode_entries(hashes, generations, clock)

    async def get_async(
        self, scope: Scope, entry_id: bytes, expected_ids: bytes = b""
    ) -> StoredEntry | None:
        send = self._client.pool.send_request_async
        *hashes, generations, clock = await send(
            self._pack_reads(scope, [entry_id], expected_ids), 3
        )
        if ids := _find_unexpected_ids(hashes, expected_ids):
            generations += (await send(self._pack_generation_read(*ids), 1))[0]
        return _decode_entries(hashes, generations, clock)[0]

    def get(self, scope: Scope, entry_id: bytes, expected_ids: bytes = b"") -> StoredEntry | None:
        return self._read_entries(scope, [entry_id], expected_ids)[0]

    def get_many(self, scope: Scope, entry_ids: Sequence[bytes]) -> list[StoredEntry | None]:
        entries = []
        for start in range(0, len(entry_ids), _MAX_BATCH_KEYS):
            entries += self._read_entries(scope, entry_ids[start : start + _MAX_BATCH_KEYS])
        return entries

    def _read_string(self, key: bytes) -> bytes:
        """Unlike GET, MGET is no error for a key of another type."""
        return self._client.run_command(b"MGET", key)[0] or b""

    def list_group(self, scope: Scope, group_id: bytes) -> list[bytes]:
        ids = unpack_ids(self._read_string(self._generation_prefix + group_id)[GENERATION_LENGTH:])
        return [id_ for id_ in ids if self._client.run_command(b"EXISTS", self._entry_prefix + id_)]

    # Leases

    def _run_batches(self, script: str, rows: list[_Row], *options: bytes) -> list[list[Any]]:
        """Return the script's results for each batch of `rows`."""
        results = []
        for batch in split_into_batches(rows, _compute_weight):
            ids = set(unpack_ids(b"".join({row[1] for row in batch})))
            keys = [self._entry_prefix + row[0] for row in batch if row[0]]
            keys += map(self._generation_prefix.__add__, ids)
            results.append(self._client.run_script(script, keys, [*options, *chain(*batch)]))
        return results

    def acquire_leases(
        self,
        scope: Scope,
        requests: Sequence[LeaseRequest],
        options: LeaseOptions,
        log_offset: bytes,
    ) -> tuple[list[Lease | LeaseConflict], ChangeBatch | None]:
        rows = [
            (entry_id, scope.namespace_id + scope.name_id + tags + group, group, revision or b"")
            for entry_id, tags, group, revision in requests
        ]
        times = b"%d" % options.duration_ms, b"1" * options.preempt
        schedule = _format_optional(options.wait_timeout_ms), b"%d" % options.waited_ms
        arguments = log_offset, options.token, *times, *schedule
        batches = self._run_batches(scripts.ACQUIRE_LEASES, rows, *arguments)
        replies = [reply for batch in batches for reply in batch[1:]]
        results = [
            Lease(row[0], token, _extract_ids(stamps)) if stamps else LeaseConflict(token)
            for row, token, stamps in zip(rows, replies[::2], replies[1::2], strict=True)
        ]
        if (fields := batches[-1][0] if batches else []) is None:
            return results, self.read_changes(log_offset)
        return results, self._client.parse_changes(log_offset, fields) if fields else None

    def renew_leases(self, leases: Sequence[Lease], duration_ms: int | None) -> None:
        rows = [(lease.entry_id, lease.state or b"", lease.token) for lease in leases]
        self._run_batches(scripts.RENEW_OR_RELEASE_LEASES, rows, _format_optional(duration_ms))

    def release_leases(self, leases: Sequence[Lease]) -> None:
        self.renew_leases(leases, None)

    def commit_leases(
        self, scope: Scope, requests: Sequence[CommitRequest], log_offset: bytes, writer_id: bytes
    ) -> list[bool]:
        rows = [
            (entry_id, cast(bytes, ids) + added_ids, token, added_ids, *_format_value(value))
            for (entry_id, token, ids), value, added_ids in requests
        ]
        batches = self._run_batches(scripts.COMMIT_LEASES, rows, writer_id, log_offset)
        return list(map(bool, chain(*batches)))

    def register_wait(self, held_ids: Sequence[bytes], awaited_id: bytes) -> bool:
        """It writes first, so of two processes that complete a cycle, at least one detects it."""
        self._run_batches(scripts.REGISTER_WAIT, [(id_, b"") for id_ in held_ids], awaited_id)
        run, prefix = self._client.run_command, self._entry_prefix
        return has_wait_cycle(
            held_ids, awaited_id, lambda id_: run(b"HGET", prefix + id_, b"waits_for")
        )

    # Writes

    def set_many(self, scope: Scope, requests: Sequence[WriteRequest], writer_id: bytes) -> None:
        rows = [_make_write_row(scope, request) for request in requests]
        self._run_batches(scripts.SET_MANY, rows, writer_id)

    def add(self, scope: Scope, request: WriteRequest, writer_id: bytes) -> bool:
        [[is_added]] = self._run_batches(scripts.ADD, [_make_write_row(scope, request)], writer_id)
        return bool(is_added)

    def _update_entry(self, scope: Scope, entry_id: bytes, writer_id: bytes, *update: Any) -> Any:
        row = entry_id, scope.namespace_id + scope.name_id, *update
        return self._run_batches(scripts.UPDATE_ENTRY, [row], writer_id)[0][0]

    def compare_and_set(
        self,
        scope: Scope,
        entry_id: bytes,
        revision: bytes | int,
        value: EncodedValue,
        writer_id: bytes,
    ) -> bool:
        update = b"swap", revision, *_format_value(value)
        return bool(self._update_entry(scope, entry_id, writer_id, *update))

    def increment(
        self, scope: Scope, entry_id: bytes, delta: int, writer_id: bytes
    ) -> int | IncrementFailure:
        result = self._update_entry(scope, entry_id, writer_id, b"increment", b"%d" % delta)
        if isinstance(result, int):
            return result
        return IncrementFailure.NO_VALUE if result is None else IncrementFailure.NOT_COUNTER

    def touch(self, scope: Scope, entry_id: bytes, ttl_ms: int, writer_id: bytes) -> bool:
        return bool(self._update_entry(scope, entry_id, writer_id, b"touch", b"%d" % ttl_ms))

    def invalidate(self, scope: Scope | None, changes: Sequence[bytes], writer_id: bytes) -> int:
        scope_ids = scope.namespace_id + scope.name_id if scope else b""
        rows = [
            (id_, scope_ids, change) if change[:1] == KEY_CHANGE else (b"", id_ + scope_ids, change)
            for change, id_ in zip(changes, map(get_change_id, changes), strict=True)
        ]
        return sum(chain(*self._run_batches(scripts.INVALIDATE, rows, writer_id, scope_ids)))

    # The change log

    def subscribe(self) -> int:
        return self._subscription.request_signal()

    def drain_signal(self) -> None:
        self._subscription.drain_signal()

    def read_changes(self, log_offset: bytes) -> ChangeBatch:
        return self._client.read_changes(log_offset)

    # The memoizer's data about a cache

    def read_version_history(self, scope: Scope) -> bytes:
        return self._read_string(self._client.prefix + b"n:" + scope.name_id)

    def write_version_history(self, scope: Scope, data: bytes) -> None:
        run, key = self._client.run_command, self._client.prefix + b"n:" + scope.name_id
        if (ttl_ms := run(b"PTTL", self._generation_prefix + scope.name_id)) > 0:
            run(b"SET", key, data, b"PX", b"%d" % ttl_ms)

    def get_oldest_release(self, scope: Scope) -> Release:
        letter = self._read_string(self._generation_prefix + scope.name_id)[ID_LENGTH:][:1]
        return scripts.RELEASES.get(letter, Release.UP_TO_0_2) if letter else Release.CURRENT

    # Maintenance

    def collect_garbage(self) -> None:
        client = self._client
        if (now := read_system_clock()) >= self._next_sweep_time:
            self._sweep_interval = min(4 * self._sweep_interval, _MAX_SWEEP_INTERVAL)
            client.needs_sweep, self._next_sweep_time = True, now + self._sweep_interval
        if client.needs_sweep or self._is_sweeping:
            arguments = b"1" * client.needs_sweep, client.prefix + b"[es]:*"
            keys, client.needs_sweep, self._is_sweeping = [client.prefix + b"tidy"], False, True
            [self._is_sweeping] = client.run_script(scripts.SWEEP, keys, arguments)

    def is_busy_error(self, error: Exception) -> bool:
        return False

    def describe_error(self, error: Exception) -> str:
        endpoint, message = self._client.server.endpoint, f"{type(error).__name__}: {error}"
        is_rejected = any(text in message for text in ("WRONGPASS", "NOAUTH", "unauthenticated"))
        if is_rejected or isinstance(error, endpoint.library.AuthenticationError):
            return "authentication failed: the password is wrong or missing"
        if any(text in message for text in ("NoPermission", "NOPERM", "ACL fail", "The user exec")):
            rule = f"~{self._client.prefix.decode()}* {_ACL_COMMANDS}"
            message += f". The user's ACL needs the rule: {rule}"
        secret = endpoint.settings.get("password")
        return message.replace(secret, "...") if secret and isinstance(secret, str) else message

    def close(self) -> None:
        self._subscription.close()
        self._client.close()
