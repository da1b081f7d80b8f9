"""What the searches in standard normal space share: their record, and geometry on a sphere."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.linalg import norm

from rbdo_core.reliability.limit_state import LimitState
from rbdo_core.results import Array

FARTHEST = 37.0  # Φ(-37) is about the smallest probability that a float holds
SAME_POINT = 0.1  # searches that come this close, relative to their radius, have met
ROUGH = 0.02  # the angle that will do when noise stops a search; the error goes as its square

# Why a search ended, where its caller acts on the reason.
FLAT = "g has no slope there"
UNDEFINED = "it ran into a region where g is undefined"
KNOWN = "it reached a point found before"


@dataclass
class Search:
    """The points that one search went through. The last is its answer if `converged`."""

    path: list[Array]
    converged: bool = False
    message: str = "it reached max_iterations"
    smooth: bool = True  # False at a kink or a jump, where g has no gradient
    # At a kink: a point on each face, and that face's share in the gradient that stands for them.
    faces: list[tuple[Array, float]] = field(default_factory=list)
    curvature: Array | None = field(default=None, repr=False)  # learnt on the way, for a warm start

    @property
    def u(self) -> Array:
        return self.path[-1]

    @property
    def radius(self) -> float:
        return float(norm(self.u))

    def ends(self, converged: bool, message: str = "") -> "Search":
        self.converged, self.message = converged, message
        return self

    def meets(self, others: "list[Search]") -> bool:
        return any(norm(self.u - other.u) <= SAME_POINT * other.radius for other in others)


def table(g: LimitState, points: list[Array]) -> pd.DataFrame:
    """Points in the user's variables, with their distance from the origin and g."""
    x = g.physical(np.reshape(points, (len(points), g.dimension)))[:, g.space.random]
    figures = {"distance": [norm(u) for u in points], "g": [g.sign * g(u) for u in points]}
    return pd.concat([pd.DataFrame(x, columns=list(g.space.laws)), pd.DataFrame(figures)], axis=1)


def has_direction(gradient: Array) -> bool:
    return bool(1e-150 < norm(gradient) < 1e150)


def unit(v: Array) -> Array:
    return v / norm(v, axis=-1, keepdims=True)


def tangent(v: Array, u: Array) -> Array:
    """The part of v that is perpendicular to u."""
    return v - (v @ u) / (u @ u) * u


def misalignment(u: Array, gradient: Array) -> float:
    """The angle between u and the line of the gradient: 0 at a most probable point."""
    if not u.any():
        return 0.0
    return float(np.arctan2(norm(tangent(gradient, u)), abs(gradient @ unit(u))))


def slide(u: Array, step: Array) -> Array:
    """Move along the sphere through u, by a tangent step."""
    angle = norm(step) / norm(u)
    return u * np.cos(angle) + step * np.sinc(angle / np.pi)


def tilt(u: Array) -> Array:
    """Turn u a little, in no special direction: on a line of symmetry, searches stop at saddles."""
    if len(u) == 1:
        return u
    return slide(u, 0.1 * norm(u) * unit(tangent(np.sin(np.arange(1.0, len(u) + 1) ** 2), u)))


@lru_cache(maxsize=64)
def directions(dimension: int, extra: int) -> Array:
    """Both ways along each axis, then `extra` more, each as far as can be from those before."""
    chosen = np.vstack([np.eye(dimension), -np.eye(dimension)])
    # A fixed pattern, not a sample: the searches take no seed.
    candidates = unit(np.random.default_rng(0).standard_normal((500, dimension)))
    nearest = (candidates @ chosen.T).max(axis=1)
    for _ in range(extra):
        chosen = np.vstack([chosen, candidates[nearest.argmin()]])
        nearest = np.maximum(nearest, candidates @ chosen[-1])
    return chosen


def far_probes(dimension: int, radius: float) -> Array:
    """Points on the axes, one of which lies beyond any plane that cuts the sphere of this radius.

    In many dimensions every probe on the sphere itself can miss such a plane.
    """
    if dimension <= 3:
        return np.empty((0, dimension))
    return min(1.05 * radius * np.sqrt(dimension), max(12, radius)) * directions(dimension, 0)


def bfgs(hessian: Array, step: Array, change: Array) -> Array:
    """Learn curvature from the change of a gradient over a step, with Powell's damping."""
    expected = hessian @ step
    bend = step @ expected
    if not (bend > 0 and np.isfinite(change).all()):
        return hessian
    if step @ change < 0.2 * bend:
        share = 0.8 * bend / (bend - step @ change)
        change = share * change + (1 - share) * expected
    updated = hessian + np.outer(change, change) / (step @ change)
    return updated - np.outer(expected, expected) / bend
