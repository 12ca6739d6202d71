"""`ValidityDeadline`, as a store's lookup checks it."""

import socket

import pytest

from olecache._engine.clock import ValidityDeadline, read_system_clock
from olecache._engine.settings import validate_settings
from olecache._loading.store_context import StoreContext


@pytest.fixture
def store():
    store = StoreContext(validate_settings(10)).create_store()
    store.validity_deadline = ValidityDeadline()
    store.set(1, hash(1), "value")
    store.validity_deadline.extend_to(read_system_clock() + 3600)
    return store


def is_hit(store):
    is_served = store.lookup(1, hash(1)) == "value"
    assert is_served == store.validity_deadline.is_valid()
    return is_served


def test_lookup_misses_after_withdraw(store):
    assert is_hit(store)
    store.validity_deadline.expire_now()
    assert not is_hit(store)
    assert store.lookup_unchecked(1, hash(1)) == "value"


def test_lookup_misses_while_counter_differs(store):
    counter = memoryview(bytearray(8)).cast("Q")
    store.validity_deadline.set_change_signal(counter, 0)
    assert is_hit(store)
    counter[0] = 2**64 - 1
    assert not is_hit(store)
    store.validity_deadline.set_change_signal(counter, 2**64 - 1)
    assert is_hit(store)


def test_lookup_misses_while_socket_is_readable_or_closed(store):
    reader, writer = socket.socketpair()
    with reader, writer:
        store.validity_deadline.set_change_signal(reader.fileno())
        assert is_hit(store)
        writer.send(b".")
        reader.recv(1, socket.MSG_PEEK)
        assert not is_hit(store)
        reader.recv(1)
        assert is_hit(store)
    assert not is_hit(store)
