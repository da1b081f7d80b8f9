"""The import, against that of the libraries' parts that the methods need."""

import subprocess
import sys
from collections.abc import Iterator

from benchmarks.measure import Row, race

NEEDED = "numpy, pandas, scipy.linalg, scipy.optimize, scipy.spatial.distance, scipy.special"


def import_time(modules: str) -> float:
    code = f"from time import process_time as t; start = t(); import {modules}; print(t() - start)"
    return float(subprocess.check_output([sys.executable, "-c", code]))


def rows() -> Iterator[Row]:
    tries = [(import_time("rbdo_core"), import_time(NEEDED)) for _ in range(12)]
    ours, peer = map(min, zip(*tries, strict=True))
    yield race("`import rbdo_core`", ours, "numpy, scipy, pandas", peer, "little over 1", "")
