from collections import OrderedDict

import pytest

from olecache import keys, olecar_cache


def run_query(table, limit=10, *columns, log=None, tags=[], **options):  # noqa: B006
    return table


def test_by_signature_normalizes_call_variants():
    key = keys.by_signature(run_query, ignore=["log", "trace"])
    assert key("t") == key("t", 10) == key(limit=10, table="t") == key("t", log=[], trace=1)
    assert key("t", a=1, b=2) == key("t", b=2, a=1)
    assert len({key("t"), key("t", 11), key("t", 10, "c"), key("t", a=1), key("t", tags=())}) == 5


def test_by_signature_rejects_unknown_ignored_parameter():
    with pytest.raises(ValueError, match="'lgo'"):
        keys.by_signature(lambda x, log: x, ignore="lgo")


def test_frozen_compares_by_value():
    assert keys.frozen({"a": [1, {2}], "b": 0}) == keys.frozen({"b": 0, "a": [1, {2}]})
    different = [[1], (1,), {1}, {1: 1}, [[1]], ([1],), [(1, 1)], [], {}, (), bytearray(b"1")]
    different += [OrderedDict(a=1, b=2), OrderedDict(b=2, a=1)]
    assert len({keys.frozen(value) for value in different}) == len(different)


def test_key_function_applies_to_calls_and_cache_invalidate():
    total = olecar_cache(key=keys.frozen)(sum)
    items = [1, 2]
    assert total(items) == 3
    items.append(3)
    assert (total(items), total([1, 2])) == (6, 3)
    assert total.cache_invalidate([1, 2])
    assert total.cache_info() == (1, 2, 128, 1)
    with pytest.raises(TypeError, match=r"unhashable.*key"):
        olecar_cache(key=list)(sum)([1])
