"""Assigning `timer` or `getsizeof` either takes effect or raises `AttributeError`."""

import pytest

from olecache import AsyncOLeCaRCache, OLeCaRCache


@pytest.mark.parametrize("cache_class", [OLeCaRCache, AsyncOLeCaRCache])
@pytest.mark.parametrize("name", ["timer", "getsizeof"])
@pytest.mark.parametrize("value", [abs, None, 5])
def test_assignment_raises_and_changes_nothing(cache_class, name, value, clock):
    cache = cache_class(10, len, timer=clock)
    with pytest.raises(AttributeError, match=f"pass {name}= to the constructor"):
        setattr(cache, name, value)
    assert (cache.timer, cache.getsizeof) == (clock, len)


def test_assigning_current_value_is_allowed():
    cache = OLeCaRCache(10, len)
    cache.getsizeof = len
    assert cache.getsizeof is len


def test_subclass_assignment_after_init_raises():
    class Subclass(OLeCaRCache):
        def __init__(self):
            super().__init__(10)
            self.getsizeof = len

    with pytest.raises(AttributeError, match="getsizeof cannot be changed"):
        Subclass()


def test_subclass_assignment_before_init_takes_effect(clock):
    class Subclass(OLeCaRCache):
        def __init__(self):
            self.timer, self.getsizeof = clock, len
            super().__init__(10, ttl=5)

    cache = Subclass()
    cache["key"] = "abc"
    assert cache.currsize == cache.copy().currsize == 3
    clock.now += 5
    assert "key" not in cache
