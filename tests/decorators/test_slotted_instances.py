"""`olecar_method` on a class without `__dict__` keeps a bounded number of instances alive."""

import contextlib
import gc
import weakref

import pytest

from olecache import olecar_method
from olecache._decorators.slotted_instances import MAX_RETAINING_STORES

INSTANCE_COUNT = 10 * MAX_RETAINING_STORES


def make_class(function, **options):
    class Node:
        __slots__ = ("__weakref__",)
        method = olecar_method(**options)(function)

    return Node


def count_survivors(references):
    gc.collect()
    return sum(reference() is not None for reference in references)


def raise_with_instance(self):
    raise ValueError(self)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (lambda self: self, {}),
        (lambda self: {"path": [(self,)]}, {}),
        (lambda self: lambda: self, {}),
        (lambda self: 1, {"key": lambda self: self}),
        (raise_with_instance, {"error_ttl": 60}),
    ],
    ids=["value", "nested", "closure", "key", "error"],
)
def test_self_references_retain_bounded_instance_count(function, options):
    node_class, references = make_class(function, **options), []
    for _ in range(INSTANCE_COUNT):
        node = node_class()
        with contextlib.suppress(ValueError):
            node.method()
        references.append(weakref.ref(node))
    assert count_survivors(references) <= MAX_RETAINING_STORES + 5


def test_mutual_references_retain_bounded_instance_count():
    node_class, references = make_class(lambda self, other: 1), []
    for _ in range(INSTANCE_COUNT):
        first, second = node_class(), node_class()
        first.method(second), second.method(first)
        references.append(weakref.ref(first))
    assert count_survivors(references) <= MAX_RETAINING_STORES + 5


def test_stores_without_instance_references_keep_their_entries():
    node_class = make_class(lambda self: [type(self), make_class, list(range(2000))])
    nodes = []
    for _ in range(3 * MAX_RETAINING_STORES):
        nodes.append(node_class())
        nodes[-1].method()
    assert all(node.method.cache_contains() for node in nodes)


def test_live_self_referencing_instances_hit_once_none_are_created():
    node_class = make_class(lambda self: [self])
    nodes = [node_class() for _ in range(3 * MAX_RETAINING_STORES)]
    for node in nodes * 2:
        assert node.method() == [node]
    assert all(node.method.cache_contains() for node in nodes)
