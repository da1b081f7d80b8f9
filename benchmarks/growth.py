"""How the cost grows from 10 variables to 100, as the exponent p of nᵖ."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import rbdo_core as rb
from benchmarks.measure import Row, timed


def solve(count: int) -> tuple[Any, float]:
    """The least Σ c d² with Σ x above n. The scatter is constant, so the optimum is known."""
    prices = np.linspace(1, 2, count)
    problem = rb.Problem(
        {f"x{i}": rb.Design(rb.Normal(2, std=0.1), bounds=(0, 5)) for i in range(count)},
        lambda **d: sum(price * x**2 for price, x in zip(prices, d.values(), strict=True)),
        {"enough": lambda **x: sum(x.values()) - count},
        beta=3,
    )
    found, exact = rb.solve(problem), (count + 0.3 * count**0.5) ** 2 / (1 / prices).sum()
    return found, found.objective / exact - 1


def moments(count: int) -> tuple[Any, float]:
    """A sum of squares of standard normals has a skewness of √(8 / n)."""
    variables = {f"x{i}": rb.Normal(0, std=1) for i in range(count)}
    found = rb.moments(lambda **x: sum(v**2 for v in x.values()), variables, method="dr")
    return found, found.skewness / (8 / count) ** 0.5 - 1


def growth(work: str, run: Callable[[int], tuple[Any, float]]) -> Iterator[Row]:
    short, (few, _) = timed(lambda: run(10), 3)
    long, (many, error) = timed(lambda: run(100), 3)
    counts = f"{many.evaluations:,}", f"10 variables {few.evaluations:,}"
    exponent = f"p = {np.log10(many.evaluations / few.evaluations):.2f}"
    yield Row(f"{work}, 100 variables, evaluations", *counts, exponent, "1", f"error {error:.0e}")
    times = f"{1000 * long:,.0f} ms", f"10 variables {1000 * short:,.0f} ms"
    # n evaluations of a function that reads n numbers
    yield Row(f"{work}, 100 variables", *times, f"p = {np.log10(long / short):.2f}", "≤ 2", "")


def rows() -> Iterator[Row]:
    yield from growth("`solve`", solve)
    yield from growth('`moments` by "dr"', moments)
