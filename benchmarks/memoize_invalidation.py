"""Measures which edits each memoizer detects, and which other changes still hit.

Each row is a small program, in which `«old|new»` marks the change. It runs twice before the change
and once after it, each time in a new process. Its last line is the body of the memoized function. A
line `--- name` starts another module of the program's package.
"""

import os
import re
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

from benchmarks.workloads import print_table

DATACLASS = "import dataclasses\n@dataclasses.dataclass\nclass C:\n    "
PYDANTIC = "import pydantic\nclass C(pydantic.BaseModel):\n    "
CLIENT = "import httpx\nclient = httpx.Client"
ARGUMENTS = "import argparse\nargs = argparse.Namespace"

EDITS = {
    # Code
    "its own body": "return «1|2»",
    "a helper": "def h(): return «1|2»\nreturn h()",
    "a helper's helper": "def g(): return «1|2»\ndef h(): return g()\nreturn h()",
    "a helper's default": "def h(x=«1|2»): return x\nreturn h()",
    "a keyword's default": "def h(*, x=«1|2»): return x\nreturn h()",
    "a helper's docstring": "def h(): '«a|b»'\nreturn h.__doc__",
    "an indentation": "def h(x):\n  if x:\n    x += 1\n«    |  »x += 1\n  return x\nreturn h(0)",
    "a lambda": "h = lambda: «1|2»\nreturn h()",
    "a comprehension's global": "N = «1|2»\nreturn [N for _ in range(2)]",
    "a helper's closure": "def make(n): return lambda: n\nh = make(«1|2»)\nreturn h()",
    "closures swapped": "def m(n): return lambda: n\n«a, b|b, a» = m(1), m(2)\nreturn a() - b()",
    "a decorator": "def d(f): return lambda: f() + «1|2»\n@d\ndef h(): return 1\nreturn h()",
    "a class as a decorator": "class D:\n  def __init__(s, f): s.f = f\n  def __call__(s): "
    "return s.f()\n@D\ndef h(): return «1|2»\nreturn h()",
    "under lru_cache": "import functools\n@functools.cache\ndef h(): return «1|2»\nreturn h()",
    "under olecar_cache": "import olecache\n@olecache.olecar_cache\ndef h(): return «1|2»\n"
    "return h()",
    "under contextmanager": "import contextlib\n@contextlib.contextmanager\ndef h(): yield «1|2»\n"
    "return h().__enter__()",
    "under np.vectorize": "import numpy\n@numpy.vectorize\ndef h(x): return «1|2»\n"
    "return int(h(0))",
    "a wrapper's setting": "import numpy\nh = numpy.vectorize(lambda x: x, otypes=[«int|float»])\n"
    "return h(1.5).item()",
    "in np.frompyfunc": "import numpy\nh = numpy.frompyfunc(lambda x: «1|2», 1, 1)\nreturn h(0)",
    "a registered overload": "import functools\n@functools.singledispatch\ndef h(x): ...\n"
    "@h.register\ndef _(x: int): return «1|2»\nreturn h(0)",
    "a partial": "import functools\nh = functools.partial(max, «1|2»)\nreturn h(0)",
    "a bound method": "h = '«a|b»'.upper\nreturn h()",
    "a function's attribute": "def h(): return h.rate\nh.rate = «1|2»\nreturn h()",
    "a swapped import": "from math import «floor|ceil» as h\nreturn h(1.5)",
    "a swapped library": "import «math|cmath» as m\nreturn m.sqrt(4)",
    "a shadowed built-in": "«other|abs» = lambda x: 7\nreturn abs(1)",
    "an annotation": "def h(x: «int|str»): ...\nreturn repr(h.__annotations__)",
    "a class in a quoted annotation": "import typing\nclass C: n = «1|2»\ndef h() -> 'C': ...\n"
    "return typing.get_type_hints(h)['return'].n",
    # Other modules
    "another module's helper": "from . import m\nreturn m.h()\n--- m\ndef h(): return «1|2»",
    "an imported helper": "from .m import h\nreturn h()\n--- m\nN = «1|2»\ndef h(): return N",
    "another module's constant": "from . import m\nreturn m.RATE\n--- m\nRATE = «1|2»",
    "an import inside": "def h():\n  from .m import g\n  return g()\nreturn h()\n"
    "--- m\ndef g(): return «1|2»",
    "a module imported inside": "def h():\n  from . import m\n  return [m.N for _ in 'a']\n"
    "return h()\n--- m\nN = «1|2»",
    "a dotted import inside": "def h():\n  import PACKAGE.m\n  return PACKAGE.m.N\nreturn h()\n"
    "--- m\nN = «1|2»",
    "a renamed import inside": "def h():\n  import PACKAGE.m as n\n  return n.N\nreturn h()\n"
    "--- m\nN = «1|2»",
    "an import that stops failing": "def h():\n  try: from .m import N\n  except ImportError: "
    "return 0\n  return N\nreturn h()\n--- m\n«import no_such_module|N = 1»",
    "a module passed as an argument": "from . import m\ndef h(c): return c.N\nreturn h(m)\n"
    "--- m\nN = «1|2»",
    "getattr on a module": "from . import m\nreturn getattr(m, 'N')\n--- m\nN = «1|2»",
    "import_module": "import importlib\nreturn importlib.import_module('PACKAGE.m').N\n"
    "--- m\nN = «1|2»",
    "globals()": "N = «1|2»\nreturn globals()['N']",
    "a base in another module": "from .m import B\nclass C(B): ...\nreturn C().f()\n"
    "--- m\nclass B:\n  def f(self): return «1|2»",
    # Classes
    "a method": "class C:\n  def f(self): return «1|2»\nreturn C().f()",
    "a property": "class C:\n  p = property(lambda self: «1|2»)\nreturn C().p",
    "a class method": "class C:\n  @classmethod\n  def f(cls): return «1|2»\nreturn C.f()",
    "a static method": "class C:\n  @staticmethod\n  def f(): return «1|2»\nreturn C.f()",
    "a cached_property": "import functools\nclass C:\n  @functools.cached_property\n"
    "  def p(self): return «1|2»\nreturn C().p",
    "a partialmethod": "import functools\nclass C:\n  f = functools.partialmethod(lambda s, n: n, "
    "«1|2»)\nreturn C().f()",
    "a descriptor": "class D:\n  def __init__(s, n): s.n = n\n  def __get__(s, *_): return s.n\n"
    "class C: p = D(«1|2»)\nreturn C().p",
    "a private attribute": "class C: _n = «1|2»\nreturn C()._n",
    "a nested class": "class C:\n  class Meta: n = «1|2»\nreturn C().Meta.n",
    "a metaclass": "class M(type):\n  def f(cls): return «1|2»\nclass C(metaclass=M): ...\n"
    "return C.f()",
    "an operator": "class C:\n  def __len__(self): return «1|2»\nreturn len(C())",
    "a dataclass's default": DATACLASS + "n: int = «1|2»\nreturn C().n",
    "a default factory": DATACLASS + "n: int = dataclasses.field(default_factory=lambda: «1|2»)\n"
    "return C().n",
    "the order of fields": DATACLASS + "«a: int; b: int|b: int; a: int»\nreturn C(1, 2).a",
    "a named tuple's default": "import typing\nclass C(typing.NamedTuple): n: int = «1|2»\n"
    "return C().n",
    "a default of attrs": "import attrs\n@attrs.frozen\nclass C: n: int = «1|2»\nreturn C().n",
    "pydantic's default": PYDANTIC + "n: int = «1|2»\nreturn C().n",
    "pydantic's model_config": PYDANTIC + "model_config = {'str_to_upper': «True|False»}\n"
    "    s: str\nreturn C(s='a').s",
    "a nested validator": PYDANTIC + "n: int\n    @pydantic.field_validator('n')\n"
    "    def v(cls, n): return «1|2»\nclass D(pydantic.BaseModel): c: list[C]\n"
    "return D(c=[{'n': 0}]).c[0].n",
    "an enum's value": "import enum\nclass C(enum.Enum): A = «1|2»\nreturn C.A.value",
    "the method of a global object": "class C:\n  def f(s): return «1|2»\no = C()\nreturn o.f()",
    # Variables
    "a lower-case global": "rate = «1|2»\nreturn rate",
    "a private global": "_rate = «1|1.0»\nreturn _rate",
    "a date": "import datetime\nD = datetime.date(2020, 1, «1|2»)\nreturn D",
    "a pattern": "import re\nP = re.compile('«a|b»')\nreturn P.pattern",
    "a set": "S = {'a', '«b|c»'}\nreturn sorted(S)",
    "a list of functions": "STEPS = [abs, lambda x: «1|2»]\nreturn [f(0) for f in STEPS]",
    "a long list": "L = [*range(5000), «1|2»]\nreturn L[-1]",
    "a deep value": "D = [[[[[[[{'a': «1|2»}]]]]]]]\nreturn repr(D)",
    "an array": "import numpy\nA = numpy.array([«1|2»])\nreturn int(A.sum())",
    "a key that is used": "D = {'a': «1|2»}\nreturn D['a']",
    "a key that is got": "D = {'«b|a»': 1}\nreturn D.get('a')",
    "a key that is tested": "D = {'«b|a»': 1}\nreturn 'a' in D",
    "an option that is used": ARGUMENTS + "(rate=«1|2»)\nreturn args.rate",
    "os.environ": "import os\nos.environ['OLE_A'] = '«a|b»'\nreturn os.environ['OLE_A']",
    "os.getenv": "import os\nos.environ['OLE_B'] = '«a|b»'\nreturn os.getenv('OLE_B', '')",
    "beside a lock": "import threading\nclass C:\n  def f(s): return s.n\no = C()\n"
    "o.lock, o.n = threading.Lock(), «1|2»\nreturn o.f()",
    "a slot": "class C:\n  __slots__ = 'n'\n  def f(s): return s.n\no = C(); o.n = «1|2»\n"
    "return o.f()",
    "a client's URL": CLIENT + "(base_url='http://«a|b».invalid')\nreturn str(client.base_url)",
    "a Path's name": "import pathlib\nP = pathlib.Path('«a|b»')\nreturn P.name",
    "a file that is read": "import pathlib\nP = pathlib.Path(__file__).with_name('m.py')\n"
    "return P.read_text()\n--- m\n«1|22»",
    "a mock": "import os, unittest.mock\n«|os = unittest.mock.Mock(**{'getlogin.return_value': 1})»"
    "\nreturn callable(os.getlogin)",
    "a setting on a function": "def h(): ...\nh.weight = «1|2»\nreturn [g.weight for g in [h]]",
    "a template": "import jinja2\nT = jinja2.Template('«a|b»')\nreturn T.render()",
    "a block of a template": "import jinja2\nT = jinja2.Environment().from_string(\n"
    "'{% block b %}«a|b»{% endblock %}')\nreturn T.render()",
    "a struct's layout": "import struct\nS = struct.Struct('«<|>»i')\nreturn S.pack(1)",
    "a view of a dict": "V = {'a': «1|2»}.values()\nreturn list(V)",
    "a match": "import re\nM = re.match('.', '«a|b»')\nreturn M.group()",
    "a row of a query": "import sqlite3\ndb = sqlite3.connect(':memory:')\n"
    "db.row_factory = sqlite3.Row\nR = db.execute('select «1|2» as a').fetchone()\nreturn R['a']",
    "a context variable": "import contextvars\nV = contextvars.ContextVar('v', default=«1|2»)\n"
    "return V.get()",
    "a thread-local attribute": "import threading\nL = threading.local(); L.a = «1|2»\nreturn L.a",
    "a constant among the built-ins": "import builtins\nbuiltins.OLE_N = «1|2»\nreturn OLE_N",
    "a swapped compiled function": "from numpy.random import «default_rng|seed» as g\n"
    "return g.__name__",
    # Names that are computed at run time
    "a function that getattr finds": "from . import m\nreturn getattr(m, 'H'.lower())()\n"
    "--- m\ndef h(): return «1|2»",
    "a function that globals finds": "def h(): return «1|2»\nreturn globals()['H'.lower()]()",
    "a function in sys.modules": "import sys\ndef h(): return «1|2»\n"
    "return getattr(sys.modules[__name__], 'H'.lower())()",
    "a constant that a variable names": "from . import m\nname = 'N'\nreturn getattr(m, name)\n"
    "--- m\nN = «1|2»",
    "a constant in eval": "N = «1|2»\nreturn eval('N + 1')",
    "a constant in a format": "N = «1|2»\nreturn '{N}'.format(**globals())",
    "a constant in a frame's query": "import pandas\nN = «1|2»\n"
    "return len(pandas.DataFrame({'a': [2]}).query('a > @N'))",
    "the environment through a helper": "import os\nos.environ['OLE_E'] = '«a|b»'\n"
    "def get(name): return os.getenv(name)\nreturn get('OLE_E')",
    "the environment by a constant": "import os\nNAME = 'OLE_F'; os.environ[NAME] = '«a|b»'\n"
    "return os.environ[NAME]",
    "a subclass from __subclasses__": "class B: ...\nclass C(B): n = «1|2»\n"
    "return [each.n for each in B.__subclasses__()]",
    # What the function changes
    "beside a key that it sets": "p = {'rate': «1|2»}\np['seed'] = 3; return sum(p.values())",
    "a random generator's seed": "import random\nr = random.Random(«1|2»)\nreturn r.random()",
    "the seed of numpy's generator": "import numpy\nr = numpy.random.default_rng(«1|2»)\n"
    "return r.random()",
    "the seed of a RandomState": "import numpy\nr = numpy.random.RandomState(«1|2»)\n"
    "return r.rand()",
    "a lazy model's loader": "model = None\ndef get():\n  global model\n"
    "  if model is None: model = «1|2»\n  return model\nreturn get()",
    "a private model's initial value": "_model = «None|1»\ndef get():\n  global _model\n"
    "  if _model is None: _model = 1\n  return _model\nreturn get()",
}  # fmt: skip

#: These calls change state that they read, so their results must not be stored.
MUTATIONS = {
    "the start of a total": "total = «1|2»\nglobal total; total += 1; return total",
    "a limiter": "import time\nclass L:\n  last = 0\n  def wait(s): s.last = max(s.last, "
    "time.time())\nlimiter = L()\nlimiter.wait(); return 1",
    "a context variable that it sets": "import contextvars, os\nV = contextvars.ContextVar('v')\n"
    "V.set(os.getpid()); return V.get()",
    "beside a key that it updates": "p = {'rate': «1|2»}\np.update(seed=3); return dict(p)",
}  # fmt: skip

OTHER_CHANGES = {
    "nothing": "def h(): return 1\nreturn h()",
    "a comment": "def h():\n  «|# Why.»\n  return 1\nreturn h()",
    "blank lines": "«|\n\n\n»def h(): return 1\nreturn h()",
    "other quotes and spaces": "def h(): return «'a'+str(1)|\"a\" + str( 1 )»\nreturn h()",
    "a comment above a local class": "«|" + "#\n" * 300 + "»def h():\n  class C: n = 1\n"
    "  return C.n\nreturn h()",
    "a comment above a class": "«|#\n»" + DATACLASS + "n: int = 1\nreturn C().n",
    "the order of helpers": "«def g(): return 1\ndef h(): return 2|def h(): return 2\n"
    "def g(): return 1»\nreturn g() + h()",
    "the order of methods": "class C:\n  «a = 1; b = 2|b = 2; a = 1»\nreturn C().a",
    "an unused function": "def h(): return «1|2»\nreturn 1",
    "an unused constant": "A, B = 1, «1|2»\nreturn A",
    "an unused import": "«|import json»\nreturn 1",
    "a global with an attribute's name": "real = «1|2»\nreturn (1).real",
    "a global with a local's name": "x = «1|2»\nx = 3; return x",
    "another module's other helper": "from . import m\nreturn m.h()\n--- m\ndef h(): return 1\n"
    "def g(): return «1|2»",
    "another module's other constant": "from . import m\nreturn m.A\n--- m\nA, B = 1, «1|2»",
    "an equal constant": "N = «60 * 60|3600»\nreturn N",
    "the order of a set": "S = {«'a', 'b', 'c'|'c', 'b', 'a'»}\nreturn sorted(S)",
    "another key": "D = {'a': 1, 'b': «1|2»}\nreturn D['a'], D.get('a')",
    "another option": ARGUMENTS + "(rate=1, workers=«1|2»)\nreturn args.rate",
    "another variable of the environment": "import os\nos.environ['OLE_C'] = '«a|b»'\n"
    "return os.getenv('OLE_D')",
    "a credential in the environment": "import os\nos.environ['OLE_API_KEY'] = '«a|b»'\n"
    "return len(os.environ['OLE_API_KEY'])",
    "a client's credential": CLIENT + "(headers={'x-api-key': '«a|b»'})\nreturn client.is_closed",
    "a logger's level": "import logging\nlog = logging.getLogger(__name__)\n"
    "log.setLevel(«30|40»)\nlog.info('a'); return 1",
    "a lock": "import threading\nlock = threading.Lock()\nwith lock: return 1",
    "the library's own generator": "from random import random\nreturn random() < 2",
    "a seed that stays": "import numpy\nr = numpy.random.default_rng(1)\nreturn r.random()",
    "a template that stays": "import jinja2\nT = jinja2.Template('{{ a }}')\nreturn T.render()",
    "a constant beside what getattr finds": "from . import m\nreturn getattr(m, 'H'.lower())()\n"
    "--- m\nN = «1|2»\ndef h(): return 1",
    "a helper beside a global that is named": "N = 1\ndef h(): return «1|2»\n"
    "return globals()['N']",
    "the rest of the environment": "import os\nos.environ['OLE_G'] = '«a|b»'\n"
    "def get(name): return os.getenv(name)\nreturn get('OLE_H')",
    "a connection for each thread": "import sqlite3, threading\nL = threading.local()\ndef db():\n"
    "  if not hasattr(L, 'db'): L.db = sqlite3.connect(':memory:')\n  return L.db\ndb(); return 1",
    "a library that is imported inside": "«|__import__('colorsys')»\n"
    "import colorsys; return colorsys.rgb_to_hsv(0, 0, 0)",
    "a counter": "calls = «0|5»\nglobal calls; calls += 1; return 1",
    "a counter on a function": "def h(): h.calls += 1\nh.calls = 0\nh(); return 1",
    "a list of calls": "calls = [«|1»]\ncalls.append(1); return 1",
    "a count of tokens": "usage = {'tokens': «0|5», 'docs': «0|1»}\nusage['tokens'] += 1; return 1",
    "a counter that a helper adds to": "def add(d): d['n'] += 1\nusage = {'n': «0|5»}\n"
    "add(usage); return 1",
    "an object that counts": "class C:\n  n = 0\n  def f(s): s.n += 1\no = C(); o.n = 0\n"
    "o.f(); return 1",
    "a private cache": "_cache = {«|2: 2»}\nif 1 not in _cache: _cache[1] = 1\nreturn _cache[1]",
    "a lazily loaded model": "_model = None\ndef get():\n  global _model\n"
    "  if _model is None: _model = 1\n  return _model\nreturn get()",
    "a member that its class adds": "class C:\n  def __init__(self): self.set_up()\n"
    "  @classmethod\n  def set_up(cls):\n    if not hasattr(cls, 'n'): cls.n = 1\nreturn C().n",
    "a log that it appends to": "import pathlib\nLOG = pathlib.Path(__file__).with_name('log')\n"
    "with open(LOG, 'a') as file: return file.write('a')",
    "a log that a helper appends to": "import pathlib\nLOG = pathlib.Path(__file__ + '.log')\n"
    "def say(path):\n  with path.open('a') as file: file.write('a')\nsay(LOG); return 1",
    "an olecache mapping": "import olecache\nc = olecache.OLeCaRCache(9)\n«|c[2] = 2»\n"
    "return c.get_or_load(1, abs)",
    "a hash that attrs wrote": "import attrs\n@attrs.frozen\nclass C: n: int = 1\nreturn C().n",
    "a model of pydantic": PYDANTIC + "c: 'C | None' = None\n    tags: set[str] = {'a', 'b'}\n"
    "return C().c",
    "a flag": "import enum\nclass C(enum.Flag): A = 1; B = 2\nreturn (C.A | C.B).value",
}  # fmt: skip

#: For each tool, the lines that make the decorator `memoize`.
TOOLS = {
    "olecache": "import olecache; memoize = olecache.olecar_memoize(shared='cache.db')",
    "joblib": "import joblib; memoize = joblib.Memory('joblib', verbose=0).cache",
    "checkpointer": "from checkpointer import checkpoint\n"
    "memoize = checkpoint(directory='checkpoints', capture=True, verbosity=0)",
}
RUNNER = """
import contextlib, importlib, io, sys, warnings
warnings.simplefilter("ignore")
for number in range(int(sys.argv[1])):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        try:
            importlib.import_module(f"row{number}.job").f()
        except Exception as error:
            print(repr(error))
    print({"": "hit", "computed": "miss"}.get(text := output.getvalue().strip(), ascii(text)))
"""


def write_program(package, row, side, tool):
    """`side` is 1 for the program before the change, and 2 for the one after it."""
    source = re.sub("«(.*?)\\|(.*?)»", lambda match: match[side], row, flags=re.DOTALL)
    program, *modules = source.replace("PACKAGE", package.name).split("\n--- ")
    lines = program.split("\n")
    start = len(lines) - 1 - (len(lines) > 1 and lines[-2].startswith("if "))
    body = textwrap.indent("\n".join(["print('computed')", *lines[start:]]), "    ")
    job = "\n".join([*lines[:start], TOOLS[tool], "@memoize", "def f():", body, ""])
    package.mkdir(exist_ok=True)
    for name, text in [("__init__", ""), ("job", job), *(item.split("\n", 1) for item in modules)]:
        (package / f"{name}.py").write_text(text)


def measure_outcomes(rows, directory, tool="olecache"):
    """Return each row's outcome after the change: "hit", "miss" or an error.

    The outcome is "not stored" if the row did not hit before the change.
    """
    runs = []
    for hash_seed, side in enumerate([1, 1, 2], 1):
        for number, row in enumerate(rows.values()):
            write_program(Path(directory, f"row{number}"), row, side, tool)
        environment = os.environ | {"PYTHONHASHSEED": str(hash_seed)}
        command = [sys.executable, "-B", "-c", RUNNER, str(len(rows))]
        output = subprocess.check_output(command, cwd=directory, env=environment, text=True)
        runs.append(output.splitlines())
    return {
        name: {"hit": after, "miss": "not stored"}.get(before, before)
        for name, before, after in zip(rows, *runs[1:], strict=True)
    }


def main():
    table = []
    for tool in TOOLS:
        with tempfile.TemporaryDirectory() as directory:
            outcomes = measure_outcomes(EDITS | OTHER_CHANGES, directory, tool)
        counts = [
            sum(outcomes[name] == "miss" for name in EDITS),
            sum(outcomes[name] == "hit" for name in OTHER_CHANGES),
            sum(outcome not in ("hit", "miss") for outcome in outcomes.values()),
        ]
        table.append([tool, *map(str, counts)])
    headers = [f"misses after {len(EDITS)} edits", f"hits after {len(OTHER_CHANGES)} other changes"]
    print_table(["tool", *headers, "not stored, or an error"], table)


if __name__ == "__main__":
    main()
