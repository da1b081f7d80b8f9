"""How a sweep's time and memory grow from 1,000 cheap cases to 10,000."""

import tempfile
import time
import tracemalloc

import pandas as pd

import rbdo_core as rb


def squares(count: int) -> pd.DataFrame:
    """On two processes, with every case saved."""
    with tempfile.TemporaryDirectory() as out:
        return rb.sweep(lambda x: {"y": x * x / 2}, {"x": range(count)}, jobs=2, out=out)


def timed(count: int) -> tuple[float, float, bool]:
    """The time on the clock, the processor time of this process, and whether the table is right."""
    clock, processor = time.perf_counter(), time.process_time()
    table = squares(count)
    is_right = table["y"].tolist() == [x * x / 2 for x in range(count)]
    return time.perf_counter() - clock, time.process_time() - processor, is_right


def memory(count: int) -> tuple[int, int]:
    """The most bytes that this process held during the sweep, and the size of the table."""
    tracemalloc.start()
    table = squares(count)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, int(table.astype(object).memory_usage(deep=True).sum())


def rows() -> list[dict[str, str]]:
    squares(2)  # loads joblib
    few, many = timed(1000), timed(10_000)
    (few_peak, few_table), (many_peak, many_table) = memory(1000), memory(10_000)
    accuracy = "every row right" if few[2] and many[2] else "WRONG ROWS"
    times = [
        {
            "work": f"Sweep of 10,000 cases, {what}",
            "ours": f"{many[i]:.1f} s",
            "peer": f"1,000 cases {few[i]:.1f} s",
            "ratio": f"{many[i] / few[i]:.1f}",
            "target": "about 10, or less",
            "accuracy": accuracy,
        }
        for i, what in enumerate(["time on the clock", "processor time of the parent"])
    ]
    growth = {
        "work": "Sweep of 10,000 cases, peak memory",
        "ours": f"{many_peak / 1e6:.2f} MB",
        "peer": f"1,000 cases {few_peak / 1e6:.2f} MB",
        "ratio": f"{many_peak / few_peak:.1f}",
        "target": "flat apart from the table",
        "accuracy": f"the table's values add {(many_table - few_table) / 1e6:.2f} MB",
    }
    return [*times, growth]


if __name__ == "__main__":
    for row in rows():
        print(" | ".join(row.values()))
