"""What to do when a descent fails: look for any feasible design, from more than one start."""

from collections.abc import Callable

import numpy as np

from rbdo_core.optimization.descent.descend import Descent, descend
from rbdo_core.optimization.descent.differentiable import Smooth, WithGradient
from rbdo_core.optimization.task import Task
from rbdo_core.results import Array

RESTARTS = 4
REACH = 0.3  # the first move limit


class _Feasible(Exception):
    """Ends the search for a feasible design, which it carries."""


def persevere(
    task: Task,
    constraints: Smooth,
    start: Array,
    tolerance: float,
    max_iterations: int,
    on_iteration: Callable[[Array], None],
    *,
    restart: bool = True,
) -> Descent:
    """`descend`, and if that fails, again from the safest designs that other starts lead to.

    If none of them is feasible, the result is the design that comes nearest.
    """

    def descend_from(design: Array, reach: float = REACH / 2) -> Descent:
        return descend(
            task.objective,
            constraints,
            design,
            (task.low, task.high),
            tolerance=max(tolerance, 1e-5 * task.coarse),
            max_iterations=max_iterations,
            on_iteration=on_iteration,
            reach=reach,
        )

    first = descend_from(start, REACH)
    if first.converged or not restart or (first.exhausted and max_iterations < 30):
        return first
    scales = _scales(task, constraints, start)
    stalled, nearest = [first], []
    for other in [first.design, *_other_starts(task)]:
        if not np.isfinite(constraints(other)).all():
            continue
        safest, shortfall = _safest(task, constraints, scales, other)
        if (shortfall > 0).any():
            nearest.append((safest, shortfall))
            continue
        stalled.append(descend_from(safest))
        if stalled[-1].converged:
            return stalled[-1]
    feasible = [descent for descent in stalled if not descent.violated.any()]
    if feasible or len(stalled) > 1 or not nearest:
        return min(feasible or stalled, key=lambda descent: task.objective(descent.design))
    design, shortfall = min(nearest, key=lambda pair: pair[1].max())
    message = f"No feasible design was found from {len(nearest)} starts."
    return Descent(design, False, message, shortfall > 0, shortfall > 0)


def spread_designs(task: Task, count: int) -> Array:
    """A low-discrepancy sequence (Roberts's), so that any first few of them are spread out too."""
    dimension, root = len(task.start), 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (dimension + 1))
    strides = root ** -np.arange(1.0, dimension + 1)
    offset = np.random.default_rng(task.seed).random(dimension)
    return task.low + (task.high - task.low) * ((offset + np.outer(range(count), strides)) % 1)


def _other_starts(task: Task) -> Array:
    """The user's start, and those of a spread of designs that look safest at their means."""
    designs = spread_designs(task, 10 + 2 * len(task.start))
    values = np.nan_to_num(task.outputs(designs), nan=-1e100, posinf=1e100, neginf=-1e100)
    safety = (values / (np.median(abs(values), axis=0) + 1e-100)).min(axis=1, initial=np.inf)
    return np.vstack([task.start, designs[np.argsort(-safety)[: RESTARTS - 1]]])


def _scales(task: Task, constraints: Smooth, design: Array) -> Array:
    change = np.linalg.norm(constraints.gradient(design) * (task.high - task.low), axis=1)
    scales = np.nan_to_num(np.maximum(change, np.abs(constraints(design))), posinf=0)
    return np.where(scales > 0, scales, 1.0)


def _safest(task: Task, constraints: Smooth, scales: Array, start: Array) -> tuple[Array, Array]:
    """Minimise the worst shortfall s, an extra variable, until a design is feasible."""

    def stop_if_feasible(z: Array) -> None:
        if (constraints(z[:-1]) > 0).all():
            raise _Feasible(z[:-1])

    worst = np.max(-constraints(start) / scales, initial=0)
    if worst > 0:
        last = np.eye(len(start) + 1)[-1]
        relaxed = WithGradient(
            lambda z: constraints(z[:-1]) / scales + z[-1] * worst,
            lambda z: np.c_[
                constraints.gradient(z[:-1]) / scales[:, None], np.full(len(scales), worst)
            ],
        )
        bounds = np.r_[task.low, -min(0.01 / worst, 1)], np.r_[task.high, 1.0]
        shortfall = WithGradient(lambda z: z[-1], lambda z: last)
        try:
            found = descend(
                shortfall,
                relaxed,
                np.r_[start, 1],
                bounds,
                tolerance=1e-5,
                max_iterations=25,
                on_iteration=stop_if_feasible,
            ).design[:-1]
        except _Feasible as news:
            found = news.args[0]
        start = min(
            found, start, key=lambda d: np.max(np.nan_to_num(-constraints(d) / scales, nan=np.inf))
        )
    return start, -constraints(start) / scales - 1e-7
