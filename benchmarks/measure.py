"""A row of the table, and the clock."""

import time
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")
Runs = list[tuple[int, bool]]  # of each: its evaluations, and whether it was right


class Row(NamedTuple):
    work: str
    ours: str
    peer: str
    ratio: str
    target: str
    accuracy: str


def timed(work: Callable[[], T], repeats: int = 5) -> tuple[float, T]:
    """The least processor time of several tries, which other programs can only add to."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def in_turns(ours: Callable[[], Any], peer: Callable[[], Any], repeats: int) -> list[Any]:
    """As `timed`, for two. They take turns, so that a slow spell of the machine falls on both."""
    tries = [(timed(ours, 1), timed(peer, 1)) for _ in range(repeats)]
    return [min(side, key=lambda each: each[0]) for side in zip(*tries, strict=True)]


def race(work: str, ours: float, name: str, peer: float, target: str, accuracy: str) -> Row:
    """Two times in seconds, side by side."""
    mine, theirs = f"{1000 * ours:,.0f} ms", f"{name} {1000 * peer:,.0f} ms"
    return Row(work, mine, theirs, f"{ours / peer:.2g}", target, accuracy)


def tally(work: str, ours: Runs, name: str, peer: Runs) -> Row:
    """The median counts of two sets of runs, and how many of each were right."""
    mine, theirs = (median(count for count, _ in runs) for runs in (ours, peer))
    right = " and ".join(f"{sum(ok for _, ok in runs)} of {len(runs)}" for runs in (ours, peer))
    return Row(
        work,
        f"{mine:,.0f}",
        f"{name} {theirs:,.0f}",
        f"{mine / theirs:.2g}",
        "small",
        f"right in {right}",
    )
