"""An entry inherits the tags of everything that its load read."""

import asyncio
import contextlib
import contextvars
import pickle

import pytest

import olecache
from olecache import OLeCaRCache, olecar_cache
from olecache._engine import tag_collector, tag_index, tag_invalidation
from olecache.shared import SharedCache
from tests.helpers import run_python
from tests.invalidation.layers import Layer, LayerFactory
from tests.loading.sources import count_waiters, finish_reloads, wait_until_async


async def assert_depends_on_tea(outer, prices):
    """The entry for "tea" is stored, survives another tag, and is removed by its own."""
    price, call_count = prices["tea"], outer.call_count
    prices["tea"] += 1
    olecache.invalidate_tag("unrelated")
    assert (await outer.get("tea"), outer.call_count) == (price, call_count)
    olecache.invalidate_tag("tea")
    assert await outer.get("tea") == price + 1


@pytest.mark.parametrize("is_inner_hit", [False, True], ids=["miss", "hit"])
async def test_tags_propagate_through_every_layer(layers, is_inner_hit):
    product = layers.create_product_layer(prices := {"tea": 1})
    fragment = layers.create_layer("fragment", product.get)
    page = layers.create_layer("page", fragment.get)
    if is_inner_hit:
        await fragment.get("tea")
    assert await page.get("tea") == 1
    await assert_depends_on_tea(page, prices)


@pytest.mark.parametrize("unshared_layer", ["inner", "outer"])
async def test_tags_propagate_to_and_from_unshared_function(layers, unshared_layer):
    options = {"inner": {}, "outer": {}, unshared_layer: {"api": "function", "tier": None}}
    product = layers.create_product_layer(prices := {"tea": 1}, **options["inner"])
    page = layers.create_layer("page", product.get, **options["outer"])
    await page.get("tea")
    await assert_depends_on_tea(page, prices)


async def test_waiter_inherits_collected_tags(layers):
    product, gate = layers.create_product_layer(prices := {"tea": 1}), layers.create_gate()

    async def render_page(name):
        await gate.block()
        return await product.get(name)

    fragment = layers.create_layer("fragment", render_page, wait_timeout=None)
    page = layers.create_layer("page", fragment.get)
    leader = fragment.start_request("tea")
    await gate.wait_until_entered()
    waiter = page.start_request("tea")
    await wait_until_async(count_waiters)
    gate.release()
    assert (await leader, await waiter, fragment.call_count) == (1, 1, 1)
    await assert_depends_on_tea(page, prices)


async def test_stale_hit_propagates_tags(is_async, clock):
    layers = LayerFactory("function", is_async, None)
    product = layers.create_product_layer({"tea": 1}, refresh=1, timer=clock)
    page = layers.create_layer("page", product.get)
    await product.get("tea")
    clock.now += 2
    assert product.inspect_entry("tea").is_stale
    await page.get("tea")
    assert page.inspect_entry("tea").tags == {"tea"}
    await wait_until_async(lambda: not product.inspect_entry("tea").is_stale)


@pytest.mark.parametrize(
    ("backend", "method"),
    [(None, "__getitem__"), (None, "get"), ("sqlite", "get"), ("redis", "get")],
)
def test_plain_read_propagates_tags(backend, method, open_tier):
    cache = SharedCache(open_tier(backend), "prices") if backend else OLeCaRCache(10)
    cache.set("tea", 1, tags=["drinks"])
    page = olecar_cache(lambda name: [getattr(cache, method)(name)])
    assert page("tea") == [1]
    assert page.cache_inspect("tea").tags == {"drinks"}
    olecache.invalidate_tag("drinks")
    assert page.cache_inspect("tea") is None


async def test_child_tasks_and_threads_propagate_tags():
    read_sync = olecar_cache(tags=lambda name: [name])(str.upper)

    @olecar_cache(tags=lambda name: [name])
    async def read_async(name):
        await asyncio.sleep(0)

    late_tasks = []

    @olecar_cache
    async def render_page():
        await asyncio.gather(read_async("a"), read_async("b"), asyncio.to_thread(read_sync, "c"))
        late_tasks.append(asyncio.ensure_future(read_async("after the load")))

    await render_page()
    await late_tasks[0]
    assert render_page.cache_inspect().tags == {"a", "b", "c"}


async def test_interleaved_loads_keep_separate_tags(layers):
    product = layers.create_product_layer(prices := {"tea": 1, "jam": 1})
    gates = {name: layers.create_gate() for name in prices}

    async def render_page(name):
        await gates[name].block()
        return await product.get(name)

    page, requests = layers.create_layer("page", render_page), []
    for name, gate in gates.items():
        requests.append(page.start_request(name))
        await gate.wait_until_entered()
    for request, gate in zip(requests, gates.values(), strict=True):
        gate.release()
        await request
    await assert_depends_on_tea(page, prices)
    assert (await page.get("jam"), page.call_count) == (1, 3)


def test_interleaved_greenlets_keep_separate_tags():
    greenlet = pytest.importorskip("greenlet")

    @olecar_cache
    def render_page(name):
        greenlet.getcurrent().parent.switch()
        olecache.add_tags(name)

    workers = {name: greenlet.greenlet(render_page) for name in "ab"}
    for _ in range(2):
        for name, worker in workers.items():
            worker.switch(name)
    assert [render_page.cache_inspect(name).tags for name in "ab"] == [{"a"}, {"b"}]


async def test_caught_error_propagates_declared_tags(layers):
    product = layers.create_product_layer(prices := {})

    async def render_page(name):
        with contextlib.suppress(KeyError):
            return await product.get(name)
        return 0

    page = layers.create_layer("page", render_page)
    assert await page.get("tea") == 0
    prices["tea"] = 0
    await assert_depends_on_tea(page, prices)


@pytest.mark.parametrize("is_tag_known", [False, True], ids=["before_add_tags", "after_add_tags"])
async def test_invalidation_during_load_reaches_later_waiters(layers, is_tag_known):
    prices, gate = {"tea": 1}, layers.create_gate()

    async def render_page(name):
        price = prices[name]
        olecache.add_tags(*[name] * is_tag_known)
        await gate.block()
        olecache.add_tags(name)
        return price

    page = layers.create_layer("page", render_page, wait_timeout=None)
    leader = page.start_request("tea")
    await gate.wait_until_entered()
    prices["tea"] = 2
    olecache.invalidate_tag("tea")
    later_waiter = page.start_request("tea")
    await wait_until_async(lambda: count_waiters() or page.call_count == 2)
    gate.release()
    assert (await leader, await later_waiter, await page.get("tea")) == (1, 2, 2)


async def test_invalidation_of_other_tag_during_load_does_not_prevent_store(layers):
    async def render_page(name):
        olecache.invalidate_tag("unrelated")
        olecache.add_tags(name)
        return 1

    page = layers.create_layer("page", render_page)
    assert (await page.get("tea"), await page.get("tea"), page.call_count) == (1, 1, 1)


@pytest.mark.parametrize("backend", ["sqlite", "redis"])
@pytest.mark.parametrize("api", ["function", "memoized", "mapping", "batch"])
async def test_value_from_tier_propagates_tags(
    api, backend, is_async, open_tier, get_location, tmp_path
):
    script = f"""
        import asyncio, sys
        from olecache.shared import Tier
        from tests.invalidation.layers import SECRET, LayerFactory
        tier = Tier(sys.argv[1], namespace=sys.argv[2], timeout=20, secret=SECRET)
        layers = LayerFactory({api!r}, {is_async}, tier)
        product = layers.create_product_layer({{"tea": 1}})
        asyncio.run(product.get("tea"))
        asyncio.run(layers.create_layer("fragment", product.get).get("tea"))
    """
    run_python(script, get_location(backend), tmp_path)
    layers = LayerFactory(api, is_async, open_tier(backend))
    fragment = layers.create_layer(
        "fragment", layers.create_product_layer(prices := {"tea": 1}).get
    )
    page = Layer("page", fragment.get, api="function", is_async=is_async)
    assert (await page.get("tea"), fragment.call_count) == (1, 0)
    await assert_depends_on_tea(page, prices)


@pytest.mark.parametrize("is_forced", [False, True], ids=["refresh", "cache_refresh"])
def test_reload_replaces_collected_tags(is_forced, clock):
    tags = iter(["old", "new"])

    @olecar_cache(refresh=1, timer=clock, tags=lambda: ["declared"])
    def read():
        olecache.add_tags(next(tags))

    read()
    clock.now += 2
    page = olecar_cache(lambda: read.cache_refresh() if is_forced else read())
    page()
    finish_reloads()
    assert read.cache_inspect().tags == {"declared", "new"}
    assert page.cache_inspect().tags == {"declared", "new" if is_forced else "old"}
    olecache.invalidate_tag("old")
    assert read.cache_contains()


def test_add_tags_outside_load_has_no_effect():
    olecache.add_tags("tea")
    cached = olecar_cache(abs)
    cached(1)
    assert cached.cache_inspect(1).tags == set()
    with pytest.raises(TypeError, match="tags must be strings"):
        olecache.add_tags(["tea"])


@pytest.mark.parametrize("options", [{"maxsize": 0}, {"ttl": lambda _: 0}])
async def test_unstored_result_propagates_tags(is_async, options):
    layers = LayerFactory("function", is_async, None)
    product = layers.create_product_layer(prices := {"tea": 1}, **options)
    page = layers.create_layer("page", product.get)
    await page.get("tea")
    await assert_depends_on_tea(page, prices)


async def test_bypassed_call_propagates_tags(layers):
    product = layers.create_product_layer(prices := {"tea": 1})

    async def render_page(name):
        with olecache.bypass():
            return await product.get(name)

    page = layers.create_layer("page", render_page)
    await page.get("tea")
    await assert_depends_on_tea(page, prices)


async def test_load_with_too_many_tags_is_not_stored(layers, monkeypatch):
    monkeypatch.setattr(tag_collector, "MAX_COLLECTED_TAGS", 10)

    async def render_page(count):
        olecache.add_tags(*map(str, range(count)))
        return count

    page = layers.create_layer("page", render_page)
    with pytest.warns(RuntimeWarning, match="collected over 100,000 tags") as warnings:
        assert [await page.get(count) for count in (10, 10, 11, 11)] == [10, 10, 11, 11]
    assert (page.call_count, len(warnings)) == (3, 1)


def test_load_in_flight_at_first_use_of_tag_is_not_stored():
    script = """
        import olecache
        from olecache._engine.process_flags import COLLECTS_TAGS, flags
        render = olecache.olecar_cache(lambda tags: olecache.add_tags(*tags) if tags else None)
        render(())
        assert not flags[COLLECTS_TAGS]
        render(("tea",))
        assert not render.cache_contains(("tea",))
        render(("tea",))
        print(*render.cache_inspect(("tea",)).tags)
    """
    assert run_python(script) == "tea"


def test_ttl_and_cache_invalidate_do_not_propagate(clock):
    get_token = olecar_cache(ttl=1, timer=clock, tags=lambda: ["token"])(object)
    page = olecar_cache(lambda: [get_token()])
    token = page()
    clock.now += 2
    get_token.cache_invalidate()
    assert page() is token


def test_recursion_shares_one_tag_set_and_releases_it():
    @olecar_cache(None)
    def load_level(depth):
        return load_level(depth - 1) if depth else olecache.add_tags("leaf a", "leaf b")

    set_count = len(tag_index._tag_sets)
    load_level(50)
    assert len(tag_index._tag_sets) <= set_count + 1
    olecache.invalidate_tag("unrelated", "leaf b")
    assert load_level.cache_info().currsize == 0
    assert "leaf a" not in tag_index._index


@pytest.mark.parametrize("options", [{}, {"error_ttl": 1}], ids=["fast_path", "job"])
async def test_coroutine_closed_in_other_context_releases_collector(options):
    @olecar_cache(**options)
    async def render_page():
        await asyncio.sleep(0)

    await render_page()
    render_page.cache_clear()
    collector_count, call = len(tag_invalidation.history.open_collectors), render_page()
    contextvars.Context().run(call.send, None)
    assert len(tag_invalidation.history.open_collectors) == collector_count + 1
    call.close()
    assert len(tag_invalidation.history.open_collectors) == collector_count


def test_pickled_mapping_keeps_collected_tags():
    cache = OLeCaRCache(10)
    cache.get_or_load("page", lambda _: olecache.add_tags("tea"), tags=["pages"])
    restored = pickle.loads(pickle.dumps(cache))
    assert restored.inspect("page").tags == {"tea", "pages"}
    olecache.invalidate_tag("tea")
    assert "page" not in restored
