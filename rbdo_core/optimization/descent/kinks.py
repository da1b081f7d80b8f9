"""An optimum on a kink, as of min(g1, g2), where one gradient tells half the story."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from numpy.linalg import norm

from rbdo_core.optimization.descent.differentiable import (
    Bounds,
    Smooth,
    WithGradient,
    design_scale,
    lengths,
)
from rbdo_core.optimization.descent.slsqp import Run, Visit
from rbdo_core.results import Array

NEARBY = 0.02  # relative to the design: a plane from this close is still true to its face


def has_kink(visited: list[Visit], unit: Array) -> bool:
    """Whether some constraint's gradient turned sharply between two nearby designs."""
    for (a, _, first), (b, _, second) in combinations(visited[-12:], 2):
        distance, first, second = norm((a - b) / unit), first * unit, second * unit
        turn = norm(
            first / lengths(first, 0)[:, None] - second / lengths(second, 0)[:, None], axis=1
        )
        if distance < 5 * NEARBY and (turn > 0.05 + 10 * distance).any():
            return True
    return False


def cutting_planes(
    objective: Smooth,
    constraints: Smooth,
    start: Array,
    bounds: Bounds,
    tolerance: float,
    on_iteration: Callable[[Array], None] | None,
) -> tuple[Array, Array] | None:
    """Minimise within the tangent planes gathered so far, until the true constraints agree.

    Gives the design and how far it is from each constraint, or None if it does not settle.
    """
    design, reach, unit = start, 5 * NEARBY, design_scale(start, bounds)
    aside = np.sin(np.arange(1.0, len(start) + 1) ** 2) * unit / len(start) ** 0.5
    sizes = lengths(constraints.gradient(start) * unit, constraints(start))
    rows, origins = np.empty(0, dtype=int), np.empty((0, len(start)))
    slopes, offsets = origins, np.empty(0)
    miss, last_step = NEARBY, np.zeros(len(start))
    for _ in range(40 + 10 * len(start)):
        # A difference taken on the kink itself would mix its faces.
        there = np.clip(design + np.clip(miss / 2, 1e-5, 1e-3) * aside, *bounds)
        values, gradients = constraints(there) / sizes, constraints.gradient(there) / sizes[:, None]
        if not np.isfinite(np.c_[values, gradients]).all():
            return None
        rows = np.r_[rows, np.arange(len(values))]
        origins = np.vstack([origins, np.tile(there, (len(values), 1))])
        slopes, offsets = np.vstack([slopes, gradients]), np.r_[offsets, values - gradients @ there]

        run = Run(objective, _planes(offsets, slopes), design, bounds, None)
        run.minimise(1e-12, 50, reach, patience=np.inf)
        step, design = (run.end - design) / unit, run.end
        if on_iteration:
            on_iteration(design)
        margins, predicted = constraints(design) / sizes, offsets + slopes @ design
        miss = np.nan_to_num(-margins.min(), nan=NEARBY)
        # Drop a plane that lies below its constraint, or that binds from too far to be trusted.
        is_far = norm((origins - design) / unit, axis=1) > NEARBY / 4
        stale = (predicted < 1e-7) & (
            (margins[rows] > predicted + 10 * tolerance) | (is_far & (miss < tolerance))
        )
        if miss < tolerance and not stale.any() and not run.is_at_limit():
            return design, margins
        rows, origins, slopes, offsets = (each[~stale] for each in (rows, origins, slopes, offsets))
        if run.is_at_limit():
            reach *= 1.5 if step @ last_step > 0 else 0.6
        last_step = step
    return None


def _planes(offsets: Array, slopes: Array) -> Smooth:
    return WithGradient(lambda design: offsets + slopes @ design, lambda _: slopes)
