"""Where to evaluate next: the boundary sampling criteria of Kim et al. (2016), and their maximum.

A point is a row in the unit cube, and x is the same in the model's own units. A criterion is kept
as its logarithm, because away from the boundaries it underflows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr

from rbdo_core.results import Array
from rbdo_core.surrogate.designs import Region
from rbdo_core.surrogate.kriging import Kriging

LogWeight: TypeAlias = Callable[[Array], Array]  # of rows x

LEAST_STD = 1e-5  # of a response's range: below this, kriging's σ̂ is only rounding


@dataclass
class Criterion:
    """CBS (eq. 7): Σ φ(ĝ/σ̂) · D where every ĝ is safe, D being the distance to the nearest of the
    points `tried`. IBS and ECBS multiply it by a weight. It is 0 next to a point that `failed`.
    """

    constraints: Sequence[Kriging]
    region: Region
    tried: Array
    log_weight: LogWeight | None = None
    failed: Array | None = None  # for each of `tried`

    def __call__(self, points: Array) -> Array:
        x, distances = self.region.x(points), cdist(points, self.tried)
        z = np.array([np.divide(*_predict(g, x)) for g in self.constraints])
        on_a_boundary = np.logaddexp.reduce(-(z**2) / 2) - np.log(2 * np.pi) / 2
        with np.errstate(divide="ignore"):
            value = on_a_boundary + np.log(distances.min(axis=1).round(9))
        if self.log_weight:
            value += self.log_weight(x)
        if self.failed is not None:
            value[self.failed[distances.argmin(axis=1)]] = -np.inf
        return np.where((z >= 0).all(axis=0), value, -np.inf)


def low_objective(objective: Kriging, seen: Array) -> LogWeight:
    """IBS's weight (eq. 8): 0 at the highest objective `seen` so far, and 1 at the lowest."""
    span = np.ptp(seen) or 1.0
    return lambda x: np.log(((seen.max() - objective.predict(x)[0]) / span).clip(1e-300))


def improvement(objective: Kriging, optimum: float) -> LogWeight:
    """ECBS's weight (eqs. 5 and 9): the probability that the objective is below the `optimum`."""

    def log_probability(x: Array) -> Array:
        mean, std = _predict(objective, x)
        return log_ndtr((optimum - mean) / std)

    return log_probability


def maximise(criterion: Criterion, hints: Array, rng: np.random.Generator) -> Array:
    """The best point, sought everywhere and around the `hints`.

    The criterion is a ridge along each boundary, often thinner than a thousandth of the cube, and
    highest where boundaries meet. Random points miss it, so each is first moved onto the boundaries
    that it is pinned to. The best then have offspring that are ever closer to them.
    """
    dimension, count = hints.shape[1], len(criterion.constraints)
    near = hints[rng.integers(len(hints), size=150)] + _steps(rng, (150, dimension), 0.003, 0.3)
    # Overshooting the cube puts some on its faces, where the distance D is often greatest.
    points = np.vstack([rng.uniform(-0.1, 1.1, (400, dimension)), near])
    pinned = rng.random((len(points), count)) < min(0.5, 1.5 / count)
    points = _onto_boundaries(criterion, points, pinned, steps=6)
    values = criterion(points)
    if np.isneginf(values).all():  # nothing is known to be safe: explore
        return points[cdist(points, criterion.tried).min(axis=1).argmax()]
    for reach, survivors in [(0.2, 16), (0.1, 12), (0.05, 8), (0.02, 4), (0.005, 2), (0.001, 1)]:
        best = _best_apart(points, values, survivors, reach / 4)
        parents = np.resize(best, 96)
        children = points[parents] + _steps(rng, (len(parents), dimension), reach / 10, reach)
        pins = pinned[parents] ^ (rng.random((len(parents), count)) < 0.2 / count)
        children = _onto_boundaries(criterion, children, pins, steps=3)
        points, pinned = np.vstack([points[best], children]), np.vstack([pinned[best], pins])
        values = np.concatenate([values[best], criterion(children)])
    return points[values.argmax()]


def _predict(model: Kriging, x: Array) -> tuple[Array, Array]:
    mean, std = model.predict(x)
    return mean, np.maximum(std, LEAST_STD * model._spread)


def _steps(rng: np.random.Generator, shape: tuple[int, int], least: float, most: float) -> Array:
    """Random steps of every length from `least` to `most`. Some leave a few coordinates alone."""
    lengths = least * (most / least) ** rng.random((shape[0], 1))
    return lengths * rng.standard_normal(shape) * (rng.random(shape) < 0.8)


def _best_apart(points: Array, values: Array, count: int, gap: float) -> list[int]:
    """The best points, but no two within `gap`, so that one peak does not crowd out the rest."""
    values, chosen = values.copy(), list[int]()
    while len(chosen) < count and values.max() > -np.inf:
        chosen.append(int(values.argmax()))
        values[((points - points[chosen[-1]]) ** 2).sum(axis=1) < gap**2] = -np.inf
    return chosen


def _onto_boundaries(criterion: Criterion, points: Array, pinned: Array, steps: int) -> Array:
    """Newton's shortest steps to just inside the boundaries that a point is pinned to or beyond."""
    models, region = criterion.constraints, criterion.region
    spreads = np.array([model._spread for model in models])
    points, pinned = points.clip(0, 1), pinned.copy()
    for _ in range(steps):
        x = region.x(points)
        means, gradients = zip(*(g._mean_and_gradient(x) for g in models), strict=True)
        gaps = np.transpose(means) / spreads - LEAST_STD / 50
        pinned |= gaps < -LEAST_STD / 50
        freedom = np.where((points > 0) & (points < 1), 1, 0.01)  # a face holds on to its points
        slopes = np.stack(gradients, axis=1)[:, :, region.varies] * region.width
        slopes *= (pinned / spreads)[:, :, None] * freedom[:, None]
        normal = slopes @ slopes.mT + 1e-12 * np.eye(len(models))
        step = freedom * (slopes.mT @ np.linalg.solve(normal, (gaps * pinned)[:, :, None]))[:, :, 0]
        points = (points - step / (abs(step).max(axis=1, keepdims=True) / 0.3).clip(1)).clip(0, 1)
    return points
