import gzip
import struct

import pytest

from olecache.replay import TraceError, read_trace, replay
from olecache.replay._readers.decoding import MAX_LINE_LENGTH
from tests.replay.file_variants import COMPRESSORS, TEXT_VARIANTS

KEYS = ["7", "007", "12", "7", "30", "12"]
LINES = "".join(f"{key}\n" for key in KEYS)
CSV = "time,Block,size\n" + "".join(f"{n},{key},512\n" for n, key in enumerate(KEYS))


CSV_VARIANTS = {
    **TEXT_VARIANTS,
    **{repr(d): lambda text, d=d: text.replace(",", d) for d in (";", "\t", "|", " ", "   ", ", ")},
    "quotes": lambda text: '"' + text.replace(",", '","').replace("\n", '"\n"')[:-1],
    "title": lambda text: 'Export of "disk 1", Monday\n\n' + text,
    "title padded": lambda text: "Block,,\n,,\n" + text,
    "title in a code page": lambda text: ("Journée\n" + text).encode("cp1252"),
    "excel hint": lambda text: "sep=;\n" + text.replace(",", ";"),
    "upper case": str.upper,
    "trailing delimiters": lambda text: text.replace("\n", ",\n"),
    "empty rows": lambda text: text + ",,\n,,\n",
}


@pytest.mark.parametrize("encode_variant", TEXT_VARIANTS.values(), ids=TEXT_VARIANTS)
def test_lines_text_variants(read, encode_variant):
    assert read(encode_variant(LINES)) == read(encode_variant(LINES), format="lines") == KEYS


@pytest.mark.parametrize("column", ["block", 2])
@pytest.mark.parametrize("encode_variant", CSV_VARIANTS.values(), ids=CSV_VARIANTS)
def test_csv_variants(read, encode_variant, column):
    assert read(encode_variant(CSV), key_column=column) == KEYS


def test_csv_without_header(read):
    assert read(CSV.partition("\n")[2], key_column=2) == KEYS


def test_column_named_key_is_default(read):
    assert read(CSV.replace("Block", "Key")) == read("key\n" + LINES) == KEYS
    assert read("key,verb\na,get\nb,get\n") == ["a", "b"]


def test_legacy_code_page_keys_and_header(read):
    keys = read("n,Clé\n1,é\n2,è\n3,é\n".encode("cp1252"), key_column="clé")
    assert keys[0] == keys[2] != keys[1]


def test_quoted_keys_may_contain_delimiters_and_newlines(read):
    assert read('n,key\n1,"a,b"\n2,"c\nd"\n3,"e""f"\n') == ["a,b", "c\nd", 'e"f']


def test_ambiguous_first_row_warns(read):
    with pytest.warns(UserWarning, match="line 1: read as data"):
        assert read("name,verb\nann,get\nbob,get\n", key_column=1) == ["name", "ann", "bob"]


def test_checkpoint_line_is_skipped(read):
    assert read("*\n1\n*\n2\n") == ["1", "2"]


def test_arc_row_expands_to_block_range(read):
    assert read("5 3 0 0\n1 1 0 1\n") == read("5\t3 0 0\n\n1 1  0 1") == [5, 6, 7, 1]


def test_binary_formats(read):
    assert read(struct.pack(">3i", 1, -2, 3), format="int32be") == [1, -2, 3]
    assert read(struct.pack(">2q", 2**40, 1), format="int64be") == [2**40, 1]
    records = [(0, 9, 512, 3), (0, 8, 512, -1), (1, 9, 512, -1)]
    assert read(b"".join(struct.pack("<IQIq", *record) for record in records)) == [9, 8, 9]


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_compression_is_detected_by_magic_number(read, compress):
    keys = [str(number) for number in range(30_000)]
    assert read(compress("\n".join(keys).encode())) == keys
    assert read(compress(LINES.encode()) * 2) == KEYS * 2


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_truncated_or_corrupt_archive_is_rejected(read, compress):
    data = compress("\n".join(map(str, range(3000))).encode())
    with pytest.raises(TraceError, match=r"trace: after \d+ bytes.*truncated"):
        read(data[:-9])
    with pytest.raises(TraceError, match="trace: "):
        read(data[:12] + b"\xff" * 200 + data[212:])


def test_zstd_long_window(read):
    frame = b"\x28\xb5\x2f\xfd\0" + bytes([(30 - 10) << 3])  # a window of 2**30 bytes
    last_raw_block = (len(LINES) << 3 | 1).to_bytes(3, "little") + LINES.encode()
    assert read(frame + last_raw_block) == KEYS


def test_title_warning_gives_line_range(read):
    with pytest.warns(UserWarning, match="lines 1-11: skipped"):
        assert len(read("a word\n" * 11 + "1,2\n" * 40, key_column=1)) == 40


@pytest.mark.parametrize(
    "content",
    [
        "key,x\na,1\na,1\nb\n",
        "a\na\nb\0\n",
        "1 2 0 0\n1 1 0 1\n3 1\n",
        "olecache-trace 1\nR 1\nR 1\nX\n",
        "a\na\n" + "b" * (MAX_LINE_LENGTH + 1),
        gzip.compress(b"a\n" * 50)[:-4],
        '{"key":1}\n{"key":1}\n' + "broken\n" * 7,
    ],
    ids=range(7),
)
def test_error_after_limit_is_ignored(read, content):
    assert len(read(content, limit=2)) == 2
    with pytest.raises(TraceError):
        read(content)


def test_limit_stops_reading(read):
    assert read(LINES, limit=2) == KEYS[:2]
    assert read("1 1 0 0\n" * 100_000 + "bad", limit=3) == [1, 1, 1]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("\n \n", {"key_column": 1}, "empty"),
        ("a,key\n", {}, "empty"),
        (b"", {"format": "int32be"}, "empty"),
        (struct.pack(">40i", *range(40)), {}, "--format with one of int32be, int64be"),
        (struct.pack(">40q", *range(40)), {}, "--format with one of int32be, int64be"),
        (bytes(10), {"format": "int32be"}, "byte 8: truncated"),
        (b"PK\x03\x04", {}, "zip"),
        (LINES.encode("utf-16")[:-1], {}, "not valid utf-16"),
        ("1\n2\0\n", {"format": "lines"}, "line 2: a NUL"),
        (CSV + "6,1\0,1\n", {"key_column": 2}, "line 8: a NUL"),
        (CSV + "6,1" + "\0" * 512 + ",1\n", {"key_column": 2}, "line 8: a NUL"),
        (CSV + "6,1,1.5E+00\n", {"key_column": 2, "size_column": 3}, "line 8: the size"),
        (CSV, {"key_column": 2, "ttl_column": 3}, "--ttl-column needs --time-column"),
        (CSV, {"key_column": 2, "op_column": 3}, "line 2: the operation '512'"),
        ("key,t\na,1/2/26\n", {"time_column": "t"}, "line 2: the day and the month of '1/2/26'"),
        ("block\n" + LINES, {}, "line 1: 'block' may be a header.*--key-column 1.*--format lines"),
        ("9 8 7 6\n5 4 3 2\n", {}, "--format arc, or --key-column"),
        ("1 1 0 0\n2 1 0 1\n3 1\n", {}, "line 3: an arc row"),
        ("1 1 0 0\n2 -1 0 1\n", {"format": "arc"}, "line 2: an arc row"),
        ("1 1 0 0\n2 99999999999 0 1\n", {}, "line 2: a count of 99999999999 is above the limit"),
        ("1 1 0 0\n", {"format": "arc", "key_column": 1}, "no columns"),
        (CSV, {}, r"--key-column with one of 1 \('time'\), 2 \('Block'\), 3 \('size'\)"),
        (CSV, {"key_column": "id"}, "line 1: --key-column 'id' is not a column.*Block"),
        (CSV, {"key_column": 4}, "--key-column 4 is not a column"),
        ("a,a\n1,2\n", {"key_column": "a"}, "more than one column"),
        (CSV + "6,1", {"key_column": 2}, "line 8: the row has 2 columns, not 3"),
        (CSV + "6,1,2,3\n", {"key_column": 2}, "line 8: the row has 4 columns"),
        (CSV + "6,,512\n", {"key_column": 2, "strict": True}, "line 8: the key is empty"),
        (CSV + '6,"1,512\n', {"key_column": 2}, "line 8: not valid CSV"),
        (CSV + "6,1,-5\n", {"key_column": 2, "size_column": 3}, "line 8: the size '-5'"),
        (CSV + "6,1,1.000\n", {"key_column": 2, "size_column": 3}, "line 8: the size '1.000'"),
        ("olecache-trace 3\nR 1\n", {}, "format '3'.*upgrade"),
        ("olecache-trace 1\nR 1\nX 2\n", {}, "line 3: 'X 2' is not an event"),
    ],
)
def test_trace_error_names_file_location_and_cause(read, content, options, message):
    with pytest.raises(TraceError, match=f"trace: .*{message}"):
        read(content, **options)


def test_max_line_length(read):
    assert read("a\n" + "b" * MAX_LINE_LENGTH + "\n") == ["a", "b" * MAX_LINE_LENGTH]
    with pytest.raises(TraceError, match="line 2: longer than"):
        read("a\n" + "b" * (MAX_LINE_LENGTH + 1) + "\n")


REQUEST_COUNTS = {
    "web07.trace.xz": ("int32be", 76_118),
    "orm-busy.trace.xz": ("int32be", 5_000_000),
    "scarab-recs.trace.xz": ("int64be", 1_245_184),
    "trace_vaultservice.gz": ("int64be", 135_702),
    "OLTP.lis.zst": ("auto", 914_145),
    "P3.lis.zst": ("auto", 3_912_296),
    "gli.trace.gz": ("auto", 6_015),
    "multi2.trace.gz": ("auto", 26_311),
    "sprite.trace.gz": ("auto", 133_996),
    "cpp.trace.gz": ("auto", 9_047),
    "loop.trace.gz": ("auto", 505_500),
    "2_pools.trace.gz": ("auto", 100_000),
    "zigzag.trace.gz": ("auto", 52_001),
    "lecar-synth.txt": ("auto", 151_162),
    "lecar-tiny.txt": ("auto", 500),
}


@pytest.mark.parametrize("name", REQUEST_COUNTS)
def test_public_trace_request_counts(traces, name):
    trace_format, count = REQUEST_COUNTS[name]
    assert sum(1 for _ in read_trace(traces / name, trace_format)) == count
    if trace_format != "auto":
        with pytest.raises(TraceError, match="--format"):
            list(read_trace(traces / name))


def test_three_formats_of_one_trace_agree(traces):
    forms = [
        read_trace(traces / "cloudPhysicsIO.txt"),
        read_trace(traces / "cloudPhysicsIO.csv", key_column="lbn"),
        read_trace(traces / "cloudPhysicsIO.oracleGeneral.bin"),
    ]
    [result] = {replay(trace, 490, "lru") for trace in forms}
    assert (result.requests, round(result.hit_ratio, 6)) == (113_872, 0.162085)
