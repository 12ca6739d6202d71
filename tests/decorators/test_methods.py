import copy
import dataclasses
import gc
import inspect
import pickle
import weakref

import pytest

from olecache import keys, olecar_cache, olecar_method


class SharedCacheOwner:
    @olecar_cache
    def make_pair(self, x):
        """The docstring."""
        return self, x

    @classmethod
    @olecar_cache
    def class_method(cls, x):
        return cls, x

    @staticmethod
    @olecar_cache
    def static_method(x):
        return x

    @property
    @olecar_cache
    def cached_property(self):
        return self


@dataclasses.dataclass
class Unhashable:
    factor: int

    @olecar_method(4)
    def multiply_value(self, x):
        return self.factor * x


@dataclasses.dataclass(frozen=True)
class Frozen:
    factor: int

    @olecar_method
    def multiply_value(self, x):
        return self.factor * x


class Slotted:
    __slots__ = ("__weakref__", "factor")

    def __init__(self, factor):
        self.factor = factor

    @olecar_method(policy="lfu")
    def multiply_value(self, x):
        return self.factor * x


parametrize_classes = pytest.mark.parametrize("cls", [Unhashable, Frozen, Slotted])


def test_olecar_cache_binds_as_method():
    instance = SharedCacheOwner()
    bound = instance.make_pair
    assert (
        bound(1)
        == instance.make_pair(1)
        == SharedCacheOwner.make_pair(instance, 1)
        == (instance, 1)
    )
    assert (instance.class_method(1), instance.static_method(1), instance.cached_property) == (
        (SharedCacheOwner, 1),
        1,
        instance,
    )
    assert inspect.ismethod(bound)
    assert (bound.__self__, bound.__func__) == (instance, SharedCacheOwner.make_pair)
    assert (bound.__name__, bound.__doc__) == ("make_pair", "The docstring.")
    assert list(inspect.signature(bound).parameters) == ["x"]
    assert bound == instance.make_pair != SharedCacheOwner().make_pair
    assert len({bound, instance.make_pair}) == 1
    assert weakref.WeakMethod(bound)() == bound
    assert copy.copy(bound) == bound
    assert isinstance(pickle.loads(pickle.dumps(bound))(1)[0], SharedCacheOwner)
    assert pickle.loads(pickle.dumps(SharedCacheOwner.make_pair)) is SharedCacheOwner.make_pair


def test_bound_method_has_cache_contains_and_cache_invalidate():
    instance, other = SharedCacheOwner(), SharedCacheOwner()
    instance.make_pair(1)
    assert (instance.make_pair.cache_contains(1), other.make_pair.cache_contains(1)) == (
        True,
        False,
    )
    assert SharedCacheOwner.make_pair.cache_contains(instance, 1)
    assert instance.make_pair.cache_info() == SharedCacheOwner.make_pair.cache_info()
    assert (other.make_pair.cache_invalidate(1), instance.make_pair.cache_invalidate(1)) == (
        False,
        True,
    )


@parametrize_classes
def test_olecar_method_has_one_cache_per_instance(cls):
    two, three = cls(2), cls(3)
    assert [
        two.multiply_value(5),
        three.multiply_value(5),
        two.multiply_value(5),
        cls.multiply_value(two, 5),
    ] == [
        10,
        15,
        10,
        10,
    ]
    assert (two.multiply_value.cache_info()[:2], three.multiply_value.cache_info()[:2]) == (
        (2, 1),
        (0, 1),
    )
    assert two.multiply_value.cache_invalidate(5)
    assert three.multiply_value.cache_contains(5)
    three.multiply_value.cache_clear()
    assert cls.multiply_value.cache_stats(three).currsize == 0
    with pytest.raises(TypeError, match="no instance"):
        cls.multiply_value.cache_info()
    with pytest.raises(TypeError, match="no instance"):
        cls.multiply_value()


@parametrize_classes
def test_olecar_method_does_not_keep_instance_alive(cls):
    gc.disable()
    try:
        instance = cls(2)
        instance.multiply_value(1)
        reference = weakref.ref(instance)
        del instance
        assert reference() is None
    finally:
        gc.enable()


def test_instance_referenced_by_result_is_collected():
    class Node:
        @olecar_method
        def get_root(self):
            return self

    reference = weakref.ref(Node().get_root())
    gc.collect()
    assert reference() is None


@parametrize_classes
@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_copied_instance_starts_with_empty_cache(cls, duplicate):
    original = cls(2)
    original.multiply_value(5)
    clone = duplicate(original)
    object.__setattr__(clone, "factor", 3)
    assert (clone.multiply_value(5), original.multiply_value(5)) == (15, 10)
    assert original.multiply_value.cache_info().hits == 1


def test_override_and_base_method_have_separate_caches():
    class Subclass(Unhashable):
        @olecar_method
        def multiply_value(self, x):
            return super().multiply_value(x) + 1

    instance = Subclass(2)
    assert (
        instance.multiply_value(5),
        Unhashable.multiply_value(instance, 5),
        instance.multiply_value(5),
    ) == (
        11,
        10,
        11,
    )


def test_instance_without_dict_or_weakref_is_rejected():
    class EmptySlots:
        __slots__ = ()
        method = olecar_method(lambda self: 1)

    with pytest.raises(TypeError, match="__weakref__"):
        EmptySlots().method()


def test_key_function_receives_self_but_frozen_omits_it():
    class Sums(list):
        @olecar_method(key=keys.frozen)
        def compute_total(self, items):
            return sum(items)

        @olecar_method(key=lambda self, x: x + len(self))
        def return_argument(self, x):
            return x

    instance = Sums()
    assert (instance.compute_total([1, 2]), instance.return_argument(1)) == (3, 1)
    instance.append(0)
    assert (instance.compute_total.cache_contains([1, 2]), instance.return_argument(0)) == (True, 1)


@pytest.mark.parametrize("decorator", [olecar_cache, olecar_method])
async def test_async_methods(decorator):
    class Client:
        @decorator
        async def fetch_value(self, x):
            return self, x

    client = Client()
    assert inspect.iscoroutinefunction(client.fetch_value)
    assert inspect.iscoroutinefunction(Client.fetch_value)
    assert await client.fetch_value(1) is await client.fetch_value(1)
    assert await Client().fetch_value(1) != (client, 1)
    await client.fetch_value.cache_close(wait=True)
    assert client.fetch_value.cache_invalidate(1)
