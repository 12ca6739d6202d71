import dataclasses
import enum
import itertools
import json
import os
import pickle
import shutil
from collections import namedtuple
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PurePosixPath, PureWindowsPath
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy
import pytest

from olecache import keys, olecar_cache, olecar_method
from olecache._keys.call_keys import make_call_key
from olecache.shared import SharedCache, Tier, _typed_json
from olecache.shared._backend import NO_EXPIRY, EncodedValue, WriteRequest
from olecache.shared._codec import NO_METADATA, PICKLE, Codec, _compute_checksum
from olecache.shared._key_encoding import encode_key
from tests.helpers import FIXTURES, IS_WINDOWS, run_python

Colour = enum.Enum("Colour", "RED GREEN")
Shade = enum.Enum("Shade", "RED")
Level = enum.IntEnum("Level", "LOW")
Access = enum.Flag("Access", "READ WRITE")
Pair = namedtuple("Pair", "x y")


@dataclasses.dataclass(frozen=True)
class Point:
    x: float
    note: str = dataclasses.field(default="", compare=False)


class Caseless(str):
    def __eq__(self, other):
        return self.lower() == other.lower()

    __hash__ = str.__hash__


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


NOON = datetime(2030, 1, 1, 12)
PLUS_ONE = timezone(timedelta(hours=1))
KEYS = [
    None, ..., 0, -0.0, False, 1, 1.0, True, Level.LOW, Decimal("1.00"), 1 + 0j, 1j, "1", b"1", 0.5,
    Fraction(1, 2), Decimal("0.1"), 0.1, 10**5000, float("inf"), Decimal("inf"),
    Decimal("1e99999999"), Decimal("10e99999998"),
    numpy.float64(0.5), "", b"", (), ((),), (1, 2), Pair(1, 2), (1.0, 2),
    ("a", "b"), ("ab",), ("a", ("b",)), "\ud800", frozenset(), frozenset("ab"), frozenset("ba"),
    range(0), range(1, 1), range(2), Colour.RED, Shade.RED, "RED", Access.READ | Access.WRITE,
    Access.READ, NOON, NOON.date(), NOON.replace(tzinfo=timezone.utc), time(12), timedelta(1),
    NOON.replace(hour=13, tzinfo=PLUS_ONE), time(13, tzinfo=PLUS_ONE),
    time(12, tzinfo=timezone.utc),
    timedelta(hours=24), UUID(int=1), PurePosixPath("a") if IS_WINDOWS else Path("a"),
    PurePosixPath("a"), PureWindowsPath("a"), "a",
    PureWindowsPath("A"), Point(1), Point(1.0, "other"), Point(2), int, float,
    *map(keys.frozen, [[1], (1,), {"a": 1, "b": 2}, {"b": 2, "a": 1}, {1}]),
    *(keys.frozen(numpy.zeros(2, dtype)) for dtype in ("int64", "float64")),
    *(make_call_key((1,), {"x": x}, typed)[0] for x in (1, 1.0) for typed in (False, True)),
]  # fmt: skip
PLAIN = [
    None, True, -1, 10**5000, 0.1, float("inf"), 1j, "\ud83d\ude00 é \0", b"\xff", bytearray(1),
    range(3), (1, [2, {3}]), frozenset([(1,)]), {"$": ["tuple"]}, {1: 2, "1": {"a": ()}}, '"$"',
    date.min, NOON, NOON.replace(tzinfo=PLUS_ONE), time(1, fold=1), timedelta(-1, 2, 3),
    NOON.replace(tzinfo=ZoneInfo("Europe/Oslo")), Decimal("1.10"), UUID(int=5),
]  # fmt: skip


def test_key_encodings_are_equal_only_for_equal_keys():
    for (i, one), (j, other) in itertools.combinations(enumerate(KEYS), 2):
        assert (encode_key(one) == encode_key(other)) == (len({one, other}) == 1), (i, j)


def test_key_encoding_matches_format_1_under_any_hash_seed():
    """The fixture is what a release wrote. It must never be written again."""
    script = """
        from tests.shared.test_keys_and_values import KEYS, encode_key
        from olecache.shared._key_encoding import compute_id
        print(*(compute_id(encode_key(key)).decode() for key in KEYS))
    """
    released = (FIXTURES / "shared-keys-format-1.txt").read_text().split()
    assert run_python(script, PYTHONHASHSEED="7").split() == released


@pytest.mark.parametrize("bad", [object(), (1, object()), float("nan"), Caseless("a"), len])
def test_unshareable_argument_is_named(tmp_path, bad):
    function = olecar_cache(shared=tmp_path / "cache.db", name="f")(lambda good, odd: 1)
    for call in function, function.cache_invalidate:
        with pytest.raises(TypeError, match=r"argument 'odd' of f.*key="):
            call(1, bad)


def test_unshareable_function_or_option_raises(tmp_path):
    tier = Tier(tmp_path / "cache.db")
    for func in lambda: 1, Point(1).__hash__, [].count:
        with pytest.raises(TypeError, match="pass name="):
            olecar_cache(shared=tier)(func)
    with pytest.raises(TypeError, match="idle cannot"):
        olecar_cache(shared=tier, idle=1)(abs)
    with pytest.raises(TypeError, match="one instance"):
        olecar_method(shared=tier)


def test_default_name_includes_script_path(tmp_path):
    run = "import runpy, sys; runpy.run_path(sys.argv[1], run_name='__main__')"
    for name in "ab":
        (tmp_path / f"{name}.py").write_text(
            f"import olecache\n@olecache.olecar_cache(shared={str(tmp_path / 'db')!r})\n"
            f"def f(): return {name!r}\nprint(f(), f.cache_info().hits)"
        )
    assert [run_python(run, tmp_path / f"{name}.py") for name in "aba"] == ["a 0", "b 0", "a 1"]


def test_special_characters_are_not_interpreted(create_tier, tmp_path):
    odd = ["'; DROP TABLE entries; --", "}{*?[", "]] redis.call('FLUSHALL') --", "\0\r\n \ud800%s"]
    for text in odd:
        tier = create_tier(namespace=text + str(tmp_path))
        first, second = [SharedCache(tier, text) for _ in range(2)]
        first.set(text, text, tags=odd)
        assert second.get(text) == text
        tier.invalidate_tag(text)
        assert second.get(text) is None


@pytest.mark.parametrize("item", [bytes(3000), bytearray(3000), '\0"\n' * 1000])
def test_typed_json_does_not_inflate_long_strings_or_bytes(item):
    value = {"first": item, ("key", b"k" * 40): [1, (item, "\ud800" * 1100)]}
    data = _typed_json.dumps(value)
    assert repr(_typed_json.loads(data)) == repr(value)
    assert len(data) < 2 * 3000 + 3 * 1100 + 400


def test_typed_json_preserves_types():
    back = _typed_json.loads(_typed_json.dumps(PLAIN))
    assert back == PLAIN
    assert repr(back[4:]) == repr(PLAIN[4:])


@pytest.mark.parametrize(
    "options", [{}, {"secret": "s"}, {"serializer": json}, {"serializer": pickle, "secret": b"s"}]
)
def test_altered_moved_or_forged_value_is_miss(create_tier, backend_config, tmp_path, options):
    cache = SharedCache(create_tier(**options), "values", 0)
    cache.set("other", "secret")
    if os.path.exists(backend_config.location):
        os.chmod(backend_config.location, 0o660)
    region, backend = cache._region, cache._region.get_session().backend
    ref, other = [region.make_tag_handle(key, hash(key), ()) for key in ("a", "other")]
    trap = Trap(str(tmp_path / "sprung"))
    cache.get("a")
    good = region.encode_value(backend, ref, "good", NO_EXPIRY).data
    foreign_codec, trap_pickle = Codec(b"another", None), pickle.dumps(trap)

    def add_checksum(prefix, payload):
        return prefix + _compute_checksum(None, ref.entry_id + prefix, payload) + payload

    for forged in [
        good.replace(b"good", b"evil"),
        good[:-1],
        b"",
        region.encode_value(backend, other, "evil", NO_EXPIRY).data,
        add_checksum(b"\1P", trap_pickle),
        foreign_codec.pack_payload(backend, ref.entry_id, PICKLE, trap_pickle, NO_METADATA)[0],
        add_checksum(b"\1p", pickle.dumps(trap)),
        add_checksum(b"\2J", b'"evil"'),
        add_checksum(b"\7J", b'"evil"'),
        add_checksum(b"\1J", json.dumps({"$": ["os.mkdir", trap.path]}).encode()),
        add_checksum(b"\1J", b"[" * 100_000),
    ]:
        backend.set_many(
            region.scope, [WriteRequest(ref.entry_id, EncodedValue(forged, NO_EXPIRY))], b"writer"
        )
        assert cache.get("a") is None
        assert cache.get_or_load("a", str.upper) == cache.get("a") == "A"
    assert not os.path.exists(trap.path)


def test_owner_only_file_or_secret_allows_pickles(create_tier, backend_config):
    for secret in ["s", None] if backend_config.location.endswith(".db") else ["s"]:
        SharedCache(create_tier(secret=secret), "values").set("a", Point(1))
        assert SharedCache(create_tier(secret=secret), "values").get("a") == Point(1)


@pytest.mark.parametrize(
    ("make", "cause"), [(lambda: lambda: 1, "serializer="), (lambda: "x" * 2**25, "too large")]
)
def test_unshareable_result_is_stored_locally_with_one_warning(
    backend_config, create_tier, caplog, make, cause
):
    options = (
        {} if backend_config.location.startswith(("redis", "cluster")) else {"max_bytes": "30 MB"}
    )
    tier, value = create_tier(lease=3600, **options), make()
    first, second = [olecar_cache(shared=tier, name="f")(lambda _: value) for _ in range(2)]
    assert first(1) is first(1) is first(2) is value
    first.cache_set(value, 3)
    assert (first.cache_info(), len(caplog.records)) == ((1, 2, 128, 3), 1)
    assert cause in caplog.text
    assert second(1) is value
    with pytest.raises(ValueError, match=cause):
        SharedCache(tier, "values").set("a", value)


def check_format_1(location, is_trusted=True):
    with Tier(location) as tier, Tier(location, secret="s") as signed:
        cache = SharedCache(tier, "values")
        assert cache.get(("plain", 1)) == (PLAIN if is_trusted else None)
        assert SharedCache(signed, "signed").get("a") == Fraction(1, 3)
        assert cache.get("tagged") == (1 if is_trusted else None)
        tier.invalidate_tag("red")
        assert cache.get("tagged") is None


def test_format_1_opens_on_sqlite(tmp_path):
    """The fixture is what a release wrote. It must never be written again."""
    shutil.copy(FIXTURES / "shared-format-1.sqlite", tmp_path / "cache.db")
    os.chmod(tmp_path / "cache.db", 0o600)
    # It was a private file, so its pickles are not signed. No version trusts those on Windows.
    check_format_1(tmp_path / "cache.db", is_trusted=not IS_WINDOWS)


def test_format_1_opens_on_redis(start_server):
    """The fixture is the commands that rebuild what a release wrote, in Latin-1."""
    server = start_server()
    for command in json.loads((FIXTURES / "shared-format-1.redis.json").read_text()):
        server.execute_command(*(word.encode("latin-1") for word in command))
    check_format_1(server.url)
