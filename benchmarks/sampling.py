"""Monte Carlo against the few lines of numpy that it replaces."""

import tracemalloc
from collections.abc import Iterator

import numpy as np
from scipy.stats import norm

import rbdo_core as rb
from benchmarks.measure import Row, in_turns, race
from rbdo_core.results import Array

SAMPLES = 2_000_000
VARIABLES = {"r": rb.Normal(10, std=1), "s": rb.Normal(3, std=1), "t": rb.Normal(2, std=1)}
EXACT = norm.sf(5 / 3**0.5)


def margin(r: Array, s: Array, t: Array) -> Array:
    return r - s - t


def bare() -> float:
    rng = np.random.default_rng(0)
    return np.mean(margin(*(rng.normal(mean, 1, SAMPLES) for mean in (10, 3, 2))) <= 0)


def peak_memory(samples: int) -> tuple[int, float]:
    tracemalloc.start()
    pf = rb.monte_carlo(margin, VARIABLES, samples).pf
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, pf


def rows() -> Iterator[Row]:
    (ours, found), (peer, pf) = in_turns(
        lambda: rb.monte_carlo(margin, VARIABLES, SAMPLES), bare, 15
    )
    accuracy = f"pf {found.pf:.3e} and {pf:.3e}; exact {EXACT:.3e}"
    yield race("Monte Carlo, 2 million points", ours, "numpy", peer, "≤ 1.3", accuracy)
    (few, _), (many, pf) = peak_memory(10**6), peak_memory(10**8)
    sizes = f"{many / 1e6:.1f} MB", f"1e6 points {few / 1e6:.1f} MB", f"{many / few:.2f}"
    yield Row("Monte Carlo, memory at 1e8 points", *sizes, "flat", f"pf {pf:.3e}")
