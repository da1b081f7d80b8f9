import os
import subprocess
import sys

import pytest

from rbdo_core.simulator.fingerprint import fingerprint

SOURCE = """
import dataclasses, functools, logging, math, pathlib, threading
import numpy as np, pandas as pd, scipy.stats
import rbdo_core as rb

log, lock, place = logging.getLogger("study"), threading.Lock(), pathlib.Path("mesh")
settings = {"load": 1000, "grid": np.arange(3.0), "names": {"a", "b", "c"}}
table, law = pd.DataFrame({"k": ["steel"]}), scipy.stats.gamma(4)
model = rb.Model(lambda d, s: d - s)
problem = rb.Problem(
    {"d": rb.Design(1, bounds=(0, 9)), "s": rb.Normal(1, std=0.1)}, lambda d: d, model, beta=3
)
unused = 5

@dataclasses.dataclass
class Beam:
    depth: float
    def area(self):
        return 11 * self.depth

@functools.cache
def helper(x, power=2):
    return helper(x - 1) if x else math.sqrt(x) ** power

beam, bound = Beam(0.25), functools.partial(max, 17)

def f(x):
    if x in {"p", "q", "r"}:
        log.info(lock, place, settings, table, law)
        x = math.exp(bound(x))
    return [helper(v) + beam.area() for v in x], problem
"""


def of(*cells):
    names = {"__name__": "__main__"}
    for cell in cells:
        exec(cell, names)
    return names["f"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("1000", "1001"),
        ("arange(3.0)", "arange(4.0)"),
        ("steel", "brass"),
        ("gamma(4)", "gamma(5)"),
        ("gamma(4)", "chi(4)"),
        ("d - s", "d + s"),
        ("std=0.1", "std=0.2"),
        ("std=0.1", "cov=0.1"),
        ("beta=3", "beta=2"),
        ("11 *", "12 *"),
        ("0.25", "0.5"),
        ("power=2", "power=3"),
        ("sqrt", "cbrt"),
        ("17", "18"),
        ('"mesh"', '"fine"'),
        ("        x = math", "    x = math"),
        ("helper(v) +", "helper(v) -"),
    ],
)
def test_an_edit_that_can_change_the_results_is_seen(old, new):
    assert fingerprint(of(SOURCE.replace(old, new))) != fingerprint(of(SOURCE))


def test_comments_layout_and_use_change_nothing():
    original = fingerprint(of(SOURCE))
    edited = SOURCE.replace("def f(x):", 'def f(\n  x):\n    "Text."\n\n    # Why.')
    head, tail = edited.replace("unused = 5", "unused = 6").split("def f(")
    function = of(head, "def f(" + tail)
    function.__globals__["model"](1, 2)
    assert fingerprint(function) == original


def test_another_process_agrees():
    show = "from rbdo_core.simulator.fingerprint import fingerprint\nprint(fingerprint(f))"
    printed = subprocess.check_output(
        [sys.executable, "-c", SOURCE + show], env=os.environ | {"PYTHONHASHSEED": "7"}, text=True
    )
    assert printed.strip() == str(fingerprint(of(SOURCE)))


def test_an_edit_in_the_users_own_module_is_seen(tmp_path, monkeypatch):
    (tmp_path / "own_simulator.py").write_text("FACTOR = 2\ndef run(x): return FACTOR * x")
    monkeypatch.syspath_prepend(tmp_path)
    function = of("import own_simulator\nf = lambda x: own_simulator.run(x)")
    before = fingerprint(function)
    sys.modules["own_simulator"].FACTOR = 3
    after = fingerprint(function)
    del sys.modules["own_simulator"]
    assert [name for name in before if before[name] != after[name]] == ["FACTOR"]


def test_a_deep_or_tangled_object_is_no_trouble():
    def mesh(label):
        nodes = [[label] for _ in range(2000)]
        for i, node in enumerate(nodes):
            node += nodes[max(i - 3, 0) : i + 4]
        return nodes

    assert fingerprint(mesh(1)) == fingerprint(mesh(1)) != fingerprint(mesh(2))
