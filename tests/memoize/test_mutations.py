"""A call that changes state which it reads is not stored, except for lazy initialization."""

import ast
import asyncio
import gc
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from textwrap import indent

import pytest

from tests.helpers import TEST_TIMEOUT, start_thread


@pytest.mark.parametrize("name", ["usage", "USAGE"])
def test_token_counter_is_exempt_in_threads_and_tasks(load_module, name):
    source = """
        usage = {"tokens": 0, "docs": 0}

        @memoize
        def ask(n):
            record_call(n)
            usage["tokens"] += n

        @memoize
        async def ask_async(n):
            record_call(-n)
            usage["tokens"] += n
    """.replace("usage", name)

    async def run_all(job, numbers):
        await asyncio.gather(*map(job.ask_async, numbers))

    for numbers in range(5, 20), range(1, 20):
        job = load_module(source)
        with ThreadPoolExecutor(4) as pool:
            for _ in pool.map(job.ask, numbers):
                getattr(job, name)["docs"] += 1
        asyncio.run(run_all(job, numbers))
    assert sorted(load_module.calls) == [*range(-19, 0), *range(1, 20)]


@pytest.mark.parametrize("name", ["model", "_model"])
def test_lazy_variable_is_exempt_for_every_function(load_module, name):
    source = """
        NAME = None

        def get():
            global NAME
            if NAME is None:
                NAME = {"loaded": __import__("time").time()}
            return NAME

        f = memoize(lambda n: record_call(n) or len(get()))
        g = memoize(lambda n: record_call(-n) or len(get()), name="g")
    """.replace("NAME", name)
    for count in 3, 4:
        job = load_module(source)
        for n in [*range(1, count)] * 2:
            job.f(n), job.g(n)
    assert load_module.calls == [1, -1, 2, -2, 3, -3]


@pytest.mark.parametrize(
    "body",
    [
        "history.append(text); return len(str(history))",
        "global history; history = [*history, text]; return len(str(history))",
        "state['history'] += [text]; return len(str(state))",
        "global story; story += text; return story.upper()",
        "state.setdefault(text, []).append(text); return len(str(state))",
    ],
)
def test_call_that_extends_and_reads_history_is_not_stored(load_module, body):
    job = load_module(
        f"history, state, story = [], dict(history=[]), ''\n@memoize\ndef ask(text): {body}"
    )
    with pytest.warns(RuntimeWarning, match="changed while ask ran.*not stored") as caught:
        assert job.ask("hello") != job.ask("hello")
    assert (len(caught), job.ask.cache_info().currsize) == (1, 0)


def test_variable_written_by_speculative_code_is_in_key(load_module):
    job = load_module("""
        rate = 0

        def scale(n):
            return n * rate

        @memoize
        def apply(name, n):
            return globals()[name](n)

        def main():
            global rate
            return [apply("scale", 10) for rate_ in (1, 2, 3) if (rate := rate_)]
    """)
    assert job.main() == job.main() == [10, 20, 30]
    assert job.apply.cache_info().hits == 3


@pytest.mark.parametrize(
    ("members", "read"),
    [
        ("rate = 0\n@classmethod\ndef put(cls, n): cls.rate = n", "Config.rate"),
        ("rate = 0\n@staticmethod\ndef put(n): Config.rate = n", "Config.rate"),
        ("@staticmethod\ndef put(n):\n  global rate; rate = n", "Config and rate"),
        ("_all = {}\n@classmethod\ndef put(cls, n): cls._all[n] = n", "len(Config._all)"),
        (
            "rate = 0\n@classmethod\ndef put(cls, n): cls._put(n)\n"
            "@classmethod\ndef _put(cls, n):\n  if n != cls.rate: cls.rate = n",
            "Config.rate",
        ),
    ],
)
def test_setter_called_by_caller_changes_key(load_module, members, read):
    job = load_module(f"class Config:\n{indent(members, '    ')}\nf = memoize(lambda: {read})")
    for n in 1, 2, 3:
        job.Config.put(n)
        assert (job.f(), job.f()) == (n, n)
    assert job.f.cache_info().hits == 3


def call_uncached(load_module, source, arguments):
    job = load_module(source.replace("@memoize", ""))
    return [job.f(argument) for argument in arguments]


LIMITER = """
import time
class Limiter:
    def __init__(self): self.interval, self._last = 1, 0.0
    def wait(self): self._last = max(self._last, time.perf_counter())
limiter = Limiter()
"""


@pytest.mark.parametrize(
    ("setup", "body"),
    [
        ("total = 0", "global total; total += x; return total"),
        ("_total = 0", "global _total; _total += x; return _total"),
        ("_last = None", "global _last; previous = _last; _last = x; return previous"),
        ("calls = []", "calls.append(x); return len(calls)"),
        ("_counts = {}", "_counts[x] = _counts.get(x, 0) + 1; return _counts[x]"),
        ("_ids = {}", "if x not in _ids: _ids[x] = len(_ids)\nreturn _ids[x], len(_ids)"),
        ("_seen = set()", "if x in _seen: return 0\n_seen.add(x); return 1"),
        ("_seen = {}", "if x in _seen: return 0\n_seen[x] = True; return 1"),
        ("_log = []", "if len(_log) < 9: _log.append(x)\nreturn sum(_log)"),
        (
            "_log = None",
            "global _log\nif _log is None: _log = []\n_log.append(x); return sum(_log)",
        ),
        ("_chats = {}", "chat = _chats.setdefault(x, []); chat.append(x); return len(chat)"),
        ("import itertools\nids = itertools.count()", "return next(ids)"),
        ("total = 0", "global total; total = total + x; return total"),
        (
            "class C:\n  def add(self, x): self.n[x] += 1; return self.n[1]\n"
            "c = C(); c.n = {1: 0, 2: 0}",
            "return c.add(x)",
        ),
        ("class C:\n  n = 0\n  def __init__(self): self.id = self.n", "C.n += 1; return C().id"),
        (
            "usage = {'n': 0}\nclass C:\n  sums = usage\n  def get(self): return self.sums['n']",
            "usage['n'] += 1; return C().get()",
        ),
        ("_min = None", "global _min\nif _min is None or x <= _min: _min = x - 1\nreturn _min"),
        ("_c = {}", "if x not in _c: _c[x] = x\nreturn _c[x], sorted(_c)"),
        ("_c = {}", "if x not in _c: _c[x] = []\nchat = _c[x]; chat.append(x); return len(chat)"),
        ("stack = [1, 2, 3, 4, 5]", "return stack.pop()"),
        (
            "class Chat:\n  def __init__(self): self.log = []\n"
            "  def ask(self, x): self.log.append(x); return sum(self.log)\nchat = Chat()",
            "return chat.ask(x)",
        ),
        (
            "class Usage:\n  n = 0\n  def add(self): self.n += 1\nusage = Usage(); usage.n = 0",
            "usage.add(); return dict(vars(usage))",
        ),
        (
            "class Usage:\n  n = 0\n  def add(self): self.n += 1\nusage = Usage(); every = [usage]",
            "usage.add(); return [item.n for item in every]",
        ),
        ("class C:\n  n = 0\n  def get(self): return self.n", "C.n += 1; return C().get()"),
    ],
)
def test_call_that_changes_and_reads_state_matches_uncached(load_module, setup, body):
    source, arguments = f"{setup}\n@memoize\ndef f(x):\n{indent(body, '  ')}", [1, 2, 1, 1]
    expected = call_uncached(load_module, source, arguments)
    for _ in range(2):
        job = load_module(source)
        with pytest.warns(RuntimeWarning, match=r"changed while f ran.*ignore=\[") as caught:
            assert [job.f(argument) for argument in arguments] == expected
        assert len(caught) == 1


def test_warning_gives_ignore_that_restores_hits(load_module):
    source = LIMITER + "f = memoize(ignore=IGNORE)(lambda: record_call(limiter.wait()))"
    with pytest.warns(RuntimeWarning, match=r"add ignore=\['job\.limiter'\]"):
        load_module(source, IGNORE=[]).f()
    for _ in range(2):
        job = load_module(source, IGNORE=["job.limiter"])
        job.f(), job.f()
    assert len(load_module.calls) == 2


def test_idempotent_write_is_stored_once_it_changes_nothing(load_module):
    job = load_module("""
        params = {"rate": 1, "seed": 0}

        @memoize
        def train(seed):
            record_call()
            params["seed"] = seed
            return sum(params.values())
    """)
    with pytest.warns(RuntimeWarning, match=r"job\.params changed"):
        assert [job.train(10) for _ in range(3)] == [11] * 3
    job.params["rate"] = 2
    assert (job.train(10), len(load_module.calls)) == (12, 3)


@pytest.mark.parametrize("change", ["config.rate = 2", "table['rate'] = 2", "rate = 2"])
def test_change_by_another_thread_prevents_store(load_module, change):
    job = load_module("""
        import threading, types
        config, table, rate = types.SimpleNamespace(rate=1), {"rate": 1}, 1
        started, changed = threading.Event(), threading.Event()

        @memoize
        def f():
            started.set(), changed.wait()
            return sum([*vars(config).values(), *table.values(), rate])
    """)
    with pytest.warns(RuntimeWarning, match="changed while f ran"):
        call = start_thread(job.f)
        job.started.wait(TEST_TIMEOUT)
        exec(change, vars(job))
        job.changed.set()
        assert (call.result(TEST_TIMEOUT), job.f.cache_info().currsize) == (4, 0)
    exec(change.replace("2", "1"), vars(job))
    assert (job.f(), job.f(), job.f.cache_info().hits) == (3, 3, 1)


def test_progress_bar_and_client_do_not_prevent_store(load_module):
    httpx, tqdm = pytest.importorskip("httpx"), pytest.importorskip("tqdm")
    transport = httpx.MockTransport(lambda _: httpx.Response(200, headers={"set-cookie": "id=1"}))
    client = httpx.Client(transport=transport)
    with client, open(os.devnull, "w") as file, tqdm.tqdm(file=file) as bar:
        source = "f = memoize(lambda: (bar.update(), client.get('http://127.0.0.1/').status_code))"
        job = load_module(source, bar=bar, client=client)
        assert (job.f()[1], job.f.cache_contains(), bar.n) == (200, True, 1)


TRACKER = """
import dataclasses, types
@dataclasses.dataclass
class Usage:
    tokens: int = 0
    prompts: list = dataclasses.field(default_factory=list)
    def record(self, response):
        self.tokens += response.tokens
        self.prompts.append(response)
    def get_cost(self): return self.tokens * 2
response = types.SimpleNamespace(tokens=5)
"""


@pytest.mark.parametrize(
    ("setup", "statement"),
    [
        ("calls = 0", "globals()['calls'] += 1"),
        ("import io\nlog = io.StringIO()", "log.write('a call')"),
        ("calls = 0", "global calls; calls = calls + 1"),
        ("usage = {}", "usage[n] = usage.get(n, 0) + 1"),
        ("usage = {}", "usage['calls'] = usage.get('calls', 0) + 1"),
        ("cell = [0]", "cell[0] += 1"),
        ("import collections\ngroups = collections.defaultdict(list)", "groups[n].append(n)"),
        ("class C:\n  n = 0\n  def add(self): self.n += 1\ncounter = C()", "counter.add()"),
        ("class C:\n  n = 0\n  def __init__(self): C.n += 1", "C()"),
        ("class C:\n  usage = {'n': 0}", "C.usage['n'] += 1; C()"),
        ("class C:\n  def log(self, n): self.last = n\nlogger = C()", "logger.log(n)"),
        (TRACKER + "usage = Usage()", "usage.record(response)"),
        (TRACKER + "usage = Usage()", "if usage is not None: usage.record(response)"),
        (
            "import pydantic\nclass C(pydantic.BaseModel):\n  n: int = 0\n"
            "  def add(self): self.n += 1\ncounter = C()",
            "counter.add()",
        ),
        (
            "calls = 0\nclass C:\n  def write(self, text):\n    global calls\n    calls += 1",
            "print(file=C())",
        ),
    ],
)
def test_write_only_counter_is_exempt(load_module, setup, statement):
    for _ in range(2):
        job = load_module(f"{setup}\n@memoize\ndef f(n):\n  record_call(n)\n  {statement}")
        job.f(1), job.f(2), job.f(1)
    assert load_module.calls == [1, 2]


AGENT = """
class Base:
    def send(self): self.count += 1
class Agent(Base):
    def __init__(self, model):
        self.model, self.count, self.log = model, 0, []
        self.totals, self.usage = {{"tokens": 0}}, Usage()
    def send(self): super().send()
    @memoize
    def ask(self, n):
        record_call(n)
        {statement}
        return self.model
"""


@pytest.mark.parametrize(
    "statement",
    [
        "self.count += 1",
        "self.log.append(n)",
        "self.totals['tokens'] += n",
        "self.usage.record(response)",
        "self.totals['other'] = self.totals.get('other', 0) + n",
        "self.send()",
    ],
)
def test_counter_on_self_is_exempt(load_module, statement):
    for _ in range(2):
        job = load_module(TRACKER + AGENT.format(statement=statement))
        agent = job.Agent("small")
        assert [agent.ask(1), agent.ask(2), agent.ask(1)] == ["small"] * 3
    assert (job.Agent("large").ask(1), load_module.calls) == ("large", [1, 2, 1])


@pytest.mark.parametrize(
    "statement",
    [
        "self.count += 1; return self.count",
        "self.count += 1; return str(vars(self))",
        "self.usage.record(response); return self.usage.get_cost()",
        "self.usage.record(response); return repr(self.usage)",
        "self.count += 1; self.fitted = n; return str(self.log)",
    ],
)
def test_attribute_of_self_that_is_read_or_assigned_prevents_store(load_module, statement):
    agent = load_module(TRACKER + AGENT.format(statement=statement)).Agent("small")
    with pytest.warns(RuntimeWarning, match="changed argument 'self'"):
        agent.ask(1)
    assert agent.ask.cache_info().currsize == 0


@pytest.mark.parametrize(
    ("setup", "body"),
    [
        ("_m = None", "global _m\n_m = _m or load()\nreturn _m"),
        (
            "_m = None",
            "global _m\nif _m is not None: return _m\n_m = load()\n_m = dict(_m)\nreturn _m",
        ),
        ("_m = None\ndef init():\n  global _m; _m = load()", "if _m is None: init()\nreturn _m"),
        ("m = {}", "if not m: m.update(load())\nreturn m"),
        ("_c = {}", "if n not in _c: _c[n] = load()\nreturn _c[n]"),
        ("c = {}", "if n in c: return c[n]\nc[n] = value = load()\nreturn value"),
        ("_c = {}", "value = _c.get(n)\nif value is None: value = _c[n] = load()\nreturn value"),
        ("_c = {}", "try: return _c[n]\nexcept KeyError: _c[n] = load()\nreturn _c[n]"),
        (
            "import collections\n_c = collections.UserDict()",
            "if n not in _c: _c[n] = load()\nreturn _c[n]",
        ),
        ("_c = {}", "if 'm' not in _c: _c['m'] = load()\nreturn _c['m']"),
        (
            "import types\ns = types.SimpleNamespace()",
            "if not hasattr(s, 'm'): s.m = load()\nreturn s.m",
        ),
        (
            "import threading\ns = threading.local()",
            "if not hasattr(s, 'm'): s.m = load()\nreturn s.m",
        ),
        (
            "class S:\n  _m = None\n  @classmethod\n  def get(cls):\n"
            "    if cls._m is None: cls._m = load()\n    return cls._m",
            "return S.get()",
        ),
        (
            "class S:\n  def __init__(self): self._m = None\n  @property\n  def m(self):\n"
            "    if self._m is None: self._m = load()\n    return self._m\nservices = [S()]",
            "return services[n - n].m",
        ),
    ],
)
def test_lazy_initialization_is_exempt(load_module, setup, body):
    source = f"""
import time
def load(): return {{"size": SIZE, "time": time.time()}}
{setup}
def get(n):
{indent(body, "  ")}
f = memoize(lambda n: record_call(n) or get(n)["size"])
"""
    for size, arguments in (1, [1, 2, 1]), (1, [1, 2, 3, 3]), (2, [1]):
        job = load_module(source, SIZE=size)
        assert [job.f(n) for n in arguments] == [size] * len(arguments)
    assert load_module.calls == [1, 2, 3, 1]


LAZY_CONFIG = """
    NAME = None

    def get_config():
        global NAME
        if NAME is None:
            NAME = {"rate": 1, "limits": [1]}
        return NAME

    f = memoize(lambda: get_config()["rate"] + sum(get_config()["limits"]))
"""


@pytest.mark.parametrize("name", ["config", "_config"])
@pytest.mark.parametrize(
    "change", ["NAME = {'rate': 2, 'limits': [1]}", "NAME['rate'] = 2", "NAME['limits'][0] = 2"]
)
def test_lazy_variable_is_in_key_after_outside_write(load_module, name, change):
    job = load_module(LAZY_CONFIG.replace("NAME", name))
    assert job.f() == 2
    exec(change.replace("NAME", name), vars(job))
    assert job.f() == 3
    setattr(job, name, None)
    assert job.f.cache_contains()


def test_lazy_frame_is_in_key_after_outside_write(load_module):
    pandas = pytest.importorskip("pandas")
    source = LAZY_CONFIG.replace("[1]}", "pandas.Series([1])}").replace("NAME", "_config")
    job = load_module(source, pandas=pandas)
    assert job.f() == 2
    job.get_config()["limits"].iloc[0] = 2
    assert job.f() == 3


def test_assigned_cached_property_of_variable_is_in_key(load_module):
    job = load_module("""
        class Settings:
            @functools.cached_property
            def rate(self): return 1
        settings = Settings()
        f = memoize(lambda: settings.rate)
    """)
    assert (job.f(), job.f.cache_contains()) == (1, True)
    job.settings.rate = 2
    assert job.f() == 2


def test_lazy_variable_is_in_key_of_function_that_only_reads_it(load_module):
    job = load_module(LAZY_CONFIG + "    g = memoize(name='g')(lambda: NAME is None)")
    assert (job.g(), job.f(), job.g()) == (True, 2, False)


def test_private_variable_that_is_not_empty_is_in_key(load_module):
    for rate in 1, 2:
        initial_value = f"_config = {{'rate': {rate}, 'limits': []}}"
        source = LAZY_CONFIG.replace("NAME", "_config").replace("_config = None", initial_value)
        assert load_module(source).f() == rate


def test_outdated_lazy_value_is_not_stored_under_new_inputs(load_module):
    source = """
        _model, scale = None, 1
        def load(): return [NAME]
        def get_model():
            global _model
            if _model is None: _model = load()
            return _model
        f = memoize(lambda: record_call() or get_model() * scale)
    """
    job = load_module(source, NAME="small")
    assert job.f() == ["small"]
    job.scale = 2
    job.f()
    job.NAME = "large"
    assert job.f() == ["small"] * 2
    for name in "small", "large":
        job = load_module(source, NAME=name)
        job.scale = 2
        assert job.f() == [name] * 2
    assert len(load_module.calls) == 4


def test_lazy_closure_variable_is_released_with_its_function(load_module):
    job = load_module("""
        import weakref
        class Model: ...
        def make():
            model = None
            def f():
                nonlocal model
                if model is None:
                    references.append(weakref.ref(model := Model()))
            return olecache.olecar_memoize(f)
        references = []
        make()()
    """)
    gc.collect()
    assert job.references[0]() is None


def test_concurrent_lazy_initialization_is_exempt(load_module):
    job = load_module(
        """
        _model = None

        @memoize(ignore=["barrier"])
        def f(n):
            global _model
            if _model is None:
                barrier.wait()
                _model = [object()]
            return len(_model)
        """,
        barrier=threading.Barrier(4, timeout=TEST_TIMEOUT),
    )
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(job.f, range(4))) == [1] * 4
    assert all(map(job.f.cache_contains, range(4)))


def test_cached_property_filled_by_call_keeps_key_for_other_arguments(load_module):
    source = """
        class Model:
            def __init__(self): self.name = "small"
            @functools.cached_property
            def prefix(self): return self.name.upper()

        ask = memoize(lambda model, text: record_call(text) or model.prefix + text)
    """
    for _ in range(2):
        job = load_module(source)
        model = job.Model()
        assert [job.ask(model, text) for text in "abc"] == ["SMALLa", "SMALLb", "SMALLc"]
    assert load_module.calls == ["a", "b", "c"]
    job.ask(model, "d")
    model.name = "large"
    assert job.ask(model, "e") == "SMALLe"
    (other := job.Model()).name = "large"
    assert job.ask(other, "e") == "LARGEe"


def test_pydantic_model_completed_by_call_keeps_key(load_module):
    source = """
        import pydantic
        class Order(pydantic.BaseModel):
            items: "list[Item]"
        class Item(pydantic.BaseModel):
            size: int

        f = memoize(lambda n: record_call(n) or Order(items=[{"size": n}]).items[0].size)
    """
    for _ in range(2):
        job = load_module(source)
        assert [job.f(1), job.f(2)] == [1, 2]
    assert load_module.calls == [1, 2]


@pytest.mark.parametrize(
    "source",
    [
        "state = {'n': 0}\ndef step(): state['n'] += 1; return state['n']",
        "class C: n = 0\ndef step(): C.n += 1; return C.n",
        "def step(log=[]): log.append(1); return len(log)",
        "def make():\n  n = 0\n  def step():\n    nonlocal n; n += 1; return n\n  return step\n"
        "step = make()",
        "import os\ndef step(): os.environ['OLE_N'] += '1'; return os.environ['OLE_N']",
        "import itertools\nids = itertools.count()\ndef step(): return next(ids)",
        "import random\nget = functools.cache(lambda: random.Random())\ndef step(): get().random()",
    ],
)
def test_suggested_ignore_makes_call_storable(load_module, monkeypatch, source):
    monkeypatch.setenv("OLE_N", "1")
    source += "\nf = memoize(ignore=IGNORE)(lambda: step())"
    with pytest.warns(RuntimeWarning) as caught:
        load_module(source, IGNORE=[]).f()
    job = load_module(source, IGNORE=ast.literal_eval(str(caught[0].message).split("ignore=")[1]))
    job.f()
    assert job.f.cache_contains()
