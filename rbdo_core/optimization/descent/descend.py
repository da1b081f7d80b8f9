"""The one outer optimiser: runs of SLSQP, until the optimality conditions hold.

SLSQP's status is not trusted either way. It reports success when its steps merely stall, and
failure at an optimum that noise hides. The Karush-Kuhn-Tucker conditions decide.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from scipy.optimize import nnls

from rbdo_core.optimization.descent.differentiable import Bounds, Smooth, design_scale, lengths
from rbdo_core.optimization.descent.kinks import cutting_planes, has_kink
from rbdo_core.optimization.descent.slsqp import AT_LIMIT, CREEPS, SLOW_STEPS, Run, Visit
from rbdo_core.results import Array

FEASIBLE = 1e-5  # the distance from a constraint, relative to the design, that counts as on it
STATIONARY = 2e-2  # the share of the objective's gradient that the constraints may leave unbalanced
OPTIMAL = "The optimality conditions hold."
PATIENCE = 4  # runs of SLSQP that may end no cheaper and no safer than an earlier one


@dataclass
class Descent:
    design: Array
    converged: bool
    message: str
    violated: Array  # for each constraint
    active: Array  # on its boundary, or violated
    exhausted: bool = False  # whether it used all its iterations


def descend(
    objective: Smooth,
    constraints: Smooth,
    start: Array,
    bounds: Bounds,
    *,
    tolerance: float = 1e-7,
    max_iterations: int = 100,
    on_iteration: Callable[[Array], None] | None = None,
    reach: float = np.inf,
    kinks: bool = True,
) -> Descent:
    """Minimise the objective with every constraint at least 0. NaN counts as far from feasible.

    `reach` is the first move limit, relative to the design. It keeps a step from trusting a
    tangent plane far away. It doubles when it holds back progress and shrinks when there is none.
    `kinks=False` promises that the constraints are smooth.
    """
    design = np.clip(start, *bounds)
    first = run = Run(objective, constraints, design, bounds, on_iteration)
    ends, setbacks, patience = [first.standing(design)], 0, SLOW_STEPS
    visited: list[Visit] = []
    while True:
        reason = run.minimise(tolerance, max_iterations, reach, patience)
        max_iterations -= max(run.iterations, 1)
        cost, violation = first.standing(run.end)
        gain = 0.999 if reason == AT_LIMIT else 0.9
        if all(cost < c - tolerance or violation < gain * v for c, v in ends):
            reach *= 2 if reason == AT_LIMIT else 1
            # A fresh run cures a bad Hessian, but a sharply curved problem needs time to learn one.
            patience += 3 * (reason == CREEPS)
        else:
            setbacks, reach, patience = setbacks + 1, min(reach, 1) / 3, SLOW_STEPS
        ends.append((cost, violation))

        result = _judge(run, tolerance, reason)
        result.exhausted = max_iterations <= 0
        result.converged &= reason not in (AT_LIMIT, CREEPS) or setbacks >= PATIENCE
        visited += run.visited
        if kinks and reason != AT_LIMIT and not result.converged and has_kink(visited, run.unit):
            slack = max(10 * tolerance, 1e-6)
            found = cutting_planes(objective, constraints, run.end, bounds, slack, on_iteration)
            if found is None:
                return result
            design, margins = found
            return Descent(design, True, OPTIMAL, margins < -slack, margins < 10 * FEASIBLE)
        if result.converged or result.exhausted or setbacks >= PATIENCE:
            return result
        run = Run(objective, constraints, run.end, bounds, on_iteration)


def _judge(run: Run, tolerance: float, reason: str) -> Descent:
    design, unit = run.end, design_scale(run.end, (run.low, run.high))
    values = np.asarray(run.constraints(design))
    # The last gradients serve, unless the design has moved on since.
    last = run.visited[-1][0] if run.visited else design
    near = last if (abs(design - last) < 1e-4 * unit).all() else design
    normals = np.nan_to_num(run.constraints.gradient(near) * unit)
    sizes, slack = lengths(normals, values), max(FEASIBLE, 10 * tolerance)
    violated, active = ~(values / sizes > -slack), ~(values / sizes > 10 * slack)
    if violated.any():
        return Descent(design, False, f"The design is not feasible: {reason}.", violated, active)

    axes = np.eye(len(design))
    at_low, at_high = design - run.low < slack * unit, run.high - design < slack * unit
    blocking = np.vstack([(normals / sizes[:, None])[active], axes[at_low], -axes[at_high]])
    gradient = run.objective.gradient(near) * unit
    unbalanced = gradient
    if len(blocking) and np.isfinite(gradient).all():
        unbalanced = (
            gradient - nnls(blocking.T, gradient, maxiter=100 * len(blocking))[0] @ blocking
        )
    is_optimal = norm(unbalanced) <= max(STATIONARY, 3 * tolerance**0.5) * norm(gradient)
    if not is_optimal and np.isfinite(unbalanced).all():
        # Inside the constraints the gradient vanishes, and cannot be its own scale. There a small
        # step downhill must already raise the cost.
        step = 3 * tolerance**0.5 * unit * unbalanced / norm(unbalanced)
        downhill = np.clip(design - step, run.low, run.high)
        is_optimal = run.objective(downhill) > run.objective(design)
    if is_optimal:
        return Descent(design, True, OPTIMAL, violated, active)
    return Descent(design, False, f"The design is not optimal: {reason}.", violated, active)
