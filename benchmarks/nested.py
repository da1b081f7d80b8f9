"""The scheme "sampling", against what it replaces: Monte Carlo inside an optimiser.

The peer draws once and moves the same draws with the design, so that its probabilities are smooth
enough for COBYLA. It draws enough for 2 %, where our scheme aims at 1 %.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

import rbdo_core as rb
from benchmarks.measure import Row, tally
from rbdo_core.results import Array

BETA, COV = 3.0, 0.02
SEEDS = range(5000, 5010)  # none of them played a part in tuning
RIGHT = 0.08  # of the target: four times COV, since the worse of two constraints is judged
PROBLEM = rb.examples.kang_kwak(pf=ndtr(-BETA))
DESIGNS = PROBLEM.variables.values()
STDS = np.array([[design.start.std] for design in DESIGNS])


def probabilities(design: Array, scatter: Array) -> Array:
    x = design[:, None] + scatter
    return np.array([np.mean(g(*x) <= 0) for g in PROBLEM.constraints.values()])


def draws(count: int, seed: int) -> Array:
    return STDS * np.random.default_rng(seed).standard_normal((len(STDS), count))


def nested(seed: int) -> tuple[int, Array]:
    scatter = draws(count := round(1 / (COV**2 * ndtr(-BETA))), seed)
    found = minimize(
        lambda design: PROBLEM.objective(*design),
        [design.value for design in DESIGNS],
        method="COBYLA",
        bounds=[design.bounds for design in DESIGNS],
        constraints={
            "type": "ineq",
            "fun": lambda d: -ndtri(probabilities(d, scatter).clip(1 / count, 0.999)) - BETA,
        },
        options={"rhobeg": 0.5, "tol": 1e-3, "catol": 1e-2},
    )
    return found.nfev * count, found.x


def rows() -> Iterator[Row]:
    check = draws(20_000_000, seed=0)

    def is_right(design: Array) -> bool:
        """The optimum is where the two nearest constraints both just meet the target."""
        return bool(
            (abs(np.sort(probabilities(design, check))[-2:] / ndtr(-BETA) - 1) < RIGHT).all()
        )

    found = [rb.solve(PROBLEM, "sampling", seed) for seed in SEEDS]
    ours = [(f.evaluations, f.converged and is_right(f.design.to_numpy())) for f in found]
    peer = [(count, is_right(design)) for count, design in map(nested, SEEDS)]
    yield tally('Kang & Kwak at β = 3 by "sampling", evaluations', ours, "nested Monte Carlo", peer)
