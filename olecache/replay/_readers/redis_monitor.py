"""The output of `redis-cli MONITOR`: `time [database client] "command" "argument" ...`.

Arguments stay as the server escaped them, which keeps distinct keys distinct.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

from olecache.replay._batch import (
    Operation,
    OperationType,
    RequestBatch,
    TraceError,
    format_excerpt,
)
from olecache.replay._readers.decoding import LineBlock, iter_numbered_lines
from olecache.replay._readers.field_parsers import RowParseError
from olecache.replay._readers.row_processor import RowProcessor

_START = re.compile(r'\+?([0-9]{1,12}\.[0-9]{1,9}) \[([0-9]{1,9}) [^"]*\](?= ")')
_ARGUMENT = re.compile(r' "([^"\\]*(?:\\.[^"\\]*)*)"')
#: Separates a database number from a key. No escape sequence contains it.
_DATABASE_SEPARATOR = "\\:"

#: In an overlong line, a longer argument is assumed to be a value, and is truncated.
_MAX_ARGUMENT_LENGTH = 2**12

_COMMANDS_BY_TYPE = {
    "read": """get getrange substr strlen getbit bitcount hget hmget hgetall hkeys hvals hlen
        hexists hstrlen lindex lrange llen smembers sismember smismember scard srandmember zrange
        zrevrange zrangebyscore zrevrangebyscore zscore zmscore zrank zrevrank zcard zcount
        json.get digest dump lpos hrandfield hscan sscan zscan zrandmember zrangebylex
        zrevrangebylex zlexcount bitpos bitfield_ro geopos geodist geohash geosearch xrange
        xrevrange xlen hgetex hgetdel""",
    "read all": "mget sinter sunion sdiff pfcount",
    "delete first": "delex delifeq",
    # These create a missing key, and keep the TTL of an existing one.
    "amend": """append setrange setbit incr incrby incrbyfloat decr decrby hset hsetnx hmset hincrby
        hincrbyfloat lpush rpush sadd zadd zincrby pfadd json.set json.merge geoadd xadd""",
    "amend if present": """hdel lpushx rpushx lpop rpop lrem lset ltrim linsert srem spop zrem
        zpopmin zpopmax zremrangebyrank zremrangebyscore zremrangebylex xdel xtrim""",
}
_COMMAND_TYPES = {name: kind for kind, names in _COMMANDS_BY_TYPE.items() for name in names.split()}
#: For each TTL option: its ticks per second, and whether it is a Unix time.
_TTL_OPTIONS = {"EX": (1, False), "PX": (1000, False), "EXAT": (1, True), "PXAT": (1000, True)}
#: Values are not modelled, so a comparison with the current value is assumed to succeed.
_VALUE_CONDITIONS = {"IFEQ": "XX", "IFDEQ": "XX", "IFNE": "", "IFDNE": ""}
_EXPIRE_COMMANDS = {"expire": "EX", "pexpire": "PX", "expireat": "EXAT", "pexpireat": "PXAT"}


def is_row(line: str) -> bool:
    return _START.match(line) is not None


def truncate_values(start: str) -> str:
    """Truncate long arguments in a prefix of a MONITOR line. The last may be unterminated."""
    if not is_row(start):
        return start
    # With the escapes masked, each quote starts or ends an argument.
    masked = start.replace("\\\\", "__").replace('\\"', "__")
    pieces, offset = [], 0
    for length in map(len, masked.split('"')):
        piece = start[offset : offset + length]
        if length > _MAX_ARGUMENT_LENGTH:
            is_in_escape = masked[offset + length - 1] == "\\"
            piece = piece[:_MAX_ARGUMENT_LENGTH].rstrip("\\") + "\\" * is_in_escape
        pieces.append(piece)
        offset += length + 1
    return '"'.join(pieces)


def read_redis_monitor(
    line_blocks: Iterable[LineBlock], rows: RowProcessor
) -> Iterator[RequestBatch]:
    for flag, _ in rows.columns.iter_flags():
        raise TraceError(f"the redis-monitor format has no columns for {flag}")
    rows.key_description = "the Redis key"

    def parse_line(line: str) -> None:
        start = _START.match(line)
        arguments, end = [], start.end() if start else 0
        while start and (argument := _ARGUMENT.match(line, end)):
            arguments.append(argument[1])
            end = argument.end()
        if start is None or end < len(line):
            raise RowParseError(f"{format_excerpt(line)} is not a line of MONITOR")
        now, database = float(start[1]), _make_key_prefix(start[2])
        try:
            operations = list(_iter_operations(arguments[0].lower(), arguments[1:], database, now))
        except (IndexError, ValueError, OverflowError):
            raise RowParseError(
                f"the arguments of {format_excerpt(arguments[0])} are invalid"
            ) from None
        rows.clock.advance_to(now)
        for operation in operations:
            rows.add_operation(operation)
        rows.skipped["with other commands"] += not operations

    return rows.read_rows(
        ((n, line) for n, line in iter_numbered_lines(line_blocks) if line.lstrip("+") != "OK"),
        parse_line,
    )


def _make_key_prefix(database_number: str) -> str:
    return "" if database_number == "0" else database_number + _DATABASE_SEPARATOR


def _parse_ttl(option: str, amount: str, now: float) -> float:
    units, is_absolute = _TTL_OPTIONS[option]
    return int(amount) / units - (now if is_absolute else 0)


def _parse_options(
    arguments: list[str], now: float, ttl: float | None
) -> tuple[float | None, list[str]]:
    """Return the TTL that `arguments` set, or else `ttl`, and the upper-case options."""
    options = [argument.upper() for argument in arguments]
    for index, option in enumerate(options):
        if option in _VALUE_CONDITIONS:  # The operand may look like an option.
            options[index : index + 2] = [_VALUE_CONDITIONS[option], ""]
    for index, option in enumerate(options):
        if option in _TTL_OPTIONS:
            return _parse_ttl(option, arguments[index + 1], now), options
    return None if "KEEPTTL" in options else math.inf if "PERSIST" in options else ttl, options


def _find_condition(options: list[str]) -> str:
    return next((condition for condition in ("GT", "LT", "NX", "XX") if condition in options), "")


def _iter_operations(
    name: str, arguments: list[str], database: str, now: float
) -> Iterator[Operation]:
    def make_operation(
        action: OperationType, argument: str, ttl: float | None = math.inf, condition: str = ""
    ) -> Any:
        return Operation(action, database + argument, ttl, condition)

    def is_in_database(key: str) -> bool:
        return key.startswith(database) if database else not re.match(r"[0-9]+\\:", key)

    match _COMMAND_TYPES.get(name, name):
        case "read":
            yield make_operation(OperationType.READ, arguments[0])
        case "read all":
            yield from (make_operation(OperationType.READ, argument) for argument in arguments)
        case "amend" | "amend if present" as kind:
            yield make_operation(
                OperationType.WRITE, arguments[0], None, "" if kind == "amend" else "XX"
            )
        case "set" | "getset" | "setnx":
            ttl, options = _parse_options(arguments[2:], now, math.inf)
            if name == "getset" or "GET" in options:
                yield make_operation(OperationType.READ, arguments[0], ttl or math.inf)
            yield make_operation(
                OperationType.WRITE,
                arguments[0],
                ttl,
                "NX" if name == "setnx" else _find_condition(options),
            )
        case "setex" | "psetex":
            yield make_operation(
                OperationType.WRITE,
                arguments[0],
                _parse_ttl("EX" if name == "setex" else "PX", arguments[1], now),
            )
        case "mset" | "msetnx":
            yield from (
                make_operation(OperationType.WRITE, key, math.inf, name[4:].upper())
                for key in arguments[::2]
            )
        case "msetex":
            end = 1 + 2 * int(arguments[0])
            if not 1 < end <= len(arguments):
                raise ValueError("numkeys does not match the arguments")
            ttl, options = _parse_options(arguments[end:], now, math.inf)
            for key in arguments[1:end:2]:
                yield make_operation(OperationType.WRITE, key, ttl, _find_condition(options))
        case "json.mget":
            yield from (make_operation(OperationType.READ, key) for key in arguments[:-1])
        case "json.del" | "json.forget" if arguments[1:] not in ([], ["$"], ["."]):
            yield make_operation(OperationType.WRITE, arguments[0], None, "XX")
        case "delete first" | "json.del" | "json.forget":
            yield make_operation(OperationType.DELETE, arguments[0])
        case "hsetex":  # Its TTL applies to fields, which are not modelled.
            options = [argument.upper() for argument in arguments[1:]]
            condition = "XX" if "FXX" in options[: options.index("FIELDS")] else ""
            yield make_operation(OperationType.WRITE, arguments[0], None, condition)
        case "getex":
            yield make_operation(OperationType.READ, arguments[0])
            if (ttl := _parse_options(arguments[1:], now, None)[0]) is not None:
                yield make_operation(OperationType.EXPIRE, arguments[0], ttl)
        case "getdel":
            yield from (
                make_operation(OperationType.READ, arguments[0]),
                make_operation(OperationType.DELETE, arguments[0]),
            )
        case "del" | "unlink":
            yield from (make_operation(OperationType.DELETE, argument) for argument in arguments)
        case "expire" | "pexpire" | "expireat" | "pexpireat":
            condition = _find_condition([argument.upper() for argument in arguments[2:]])
            yield make_operation(
                OperationType.EXPIRE,
                arguments[0],
                _parse_ttl(_EXPIRE_COMMANDS[name], arguments[1], now),
                condition,
            )
        case "persist":
            yield make_operation(OperationType.EXPIRE, arguments[0])
        case "rename" | "renamenx":
            keys = database + arguments[0], database + arguments[1]
            yield Operation(OperationType.RENAME, keys, condition="" if name == "rename" else "NX")
        case "move":
            keys = database + arguments[0], _make_key_prefix(arguments[1]) + arguments[0]
            yield Operation(OperationType.RENAME, keys, condition="NX")
        case "copy":
            options = [argument.upper() for argument in arguments[2:]]
            has_target = "DB" in options
            prefix = _make_key_prefix(options[options.index("DB") + 1]) if has_target else database
            keys = database + arguments[0], prefix + arguments[1]
            yield Operation(
                OperationType.COPY, keys, condition="" if "REPLACE" in options else "NX"
            )
        case "flushdb" | "flushall":
            yield Operation(OperationType.CLEAR, is_in_database if name == "flushdb" else None)
