"""How a sweep's time and memory grow from 1,000 cheap cases to 10,000."""

import tempfile
import time
import tracemalloc
from collections.abc import Iterator

import pandas as pd

import rbdo_core as rb
from benchmarks.measure import Row


def squares(count: int) -> pd.DataFrame:
    """On two processes, with every case saved."""
    with tempfile.TemporaryDirectory() as out:
        return rb.sweep(lambda x: {"y": x * x / 2}, {"x": range(count)}, jobs=2, out=out)


def clocked(count: int) -> tuple[float, bool]:
    """The time on the clock, since other processes do the work, and whether the table is right."""
    start = time.perf_counter()
    table = squares(count)
    return time.perf_counter() - start, table["y"].tolist() == [x * x / 2 for x in range(count)]


def memory(count: int) -> tuple[int, int]:
    """The most bytes that this process held during the sweep, and the size of the table."""
    tracemalloc.start()
    table = squares(count)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, int(table.astype(object).memory_usage(deep=True).sum())


def rows() -> Iterator[Row]:
    squares(2)  # loads joblib
    (short, is_right), (long, is_right_too) = clocked(1000), clocked(10_000)
    times = f"{long:.1f} s", f"1,000 cases {short:.1f} s", f"{long / short:.1f}"
    accuracy = "every row right" if is_right and is_right_too else "WRONG ROWS"
    yield Row("Sweep of 10,000 cases", *times, "≤ about 10", accuracy)
    (few, few_table), (many, many_table) = memory(1000), memory(10_000)
    sizes = f"{many / 1e6:.1f} MB", f"1,000 cases {few / 1e6:.1f} MB", f"{many / few:.1f}"
    table = f"the table's values add {(many_table - few_table) / 1e6:.1f} MB"
    yield Row("Sweep of 10,000 cases, memory", *sizes, "flat but for the table", table)
