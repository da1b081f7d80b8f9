"""The default scheme: the performance measure approach, made thrifty.

It first finds the deterministic optimum, where all constraints share their evaluations. From there
each search starts at its last point, and only constraints near their boundary are searched at all.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rbdo_core.errors import check_count
from rbdo_core.optimization.descent.descend import descend
from rbdo_core.optimization.descent.restarts import REACH, spread_designs
from rbdo_core.optimization.descent.slsqp import Run
from rbdo_core.optimization.first_order.deterministic import at_means
from rbdo_core.optimization.first_order.double_loop import double_loop
from rbdo_core.optimization.first_order.worst_points import Measures
from rbdo_core.optimization.task import Outcome, Task
from rbdo_core.results import Array


def auto(task: Task, *, max_iterations: int = 100) -> Outcome:
    max_iterations = check_count("max_iterations", max_iterations)
    task.inspect_start()
    history = [task.row(task.start)]
    rough = task.start if task.is_warm else _roughly(task, task.start, history, max_iterations)
    best, measures = _reliably(task, rough, history, max_iterations)
    for _ in range(3):
        lead = _cheaper_region(task, best, measures) if best.converged else None
        if lead is None:
            break
        cost, floor = task.objective(best.design), task.objective(rough)
        detour: list[dict[str, Any]] = []
        rough = _roughly(task, lead, detour, max_iterations)
        # Reliability only adds to the cost; and a like cost marks the region already searched.
        if task.objective(rough) > cost or abs(task.objective(rough) - floor) < (cost - floor) / 5:
            break
        other, its_measures = _reliably(task, rough, detour, max_iterations)
        if not (other.converged and task.objective(other.design) < cost - 1e-5 * abs(cost)):
            break
        history += detour
        best, measures = replace(other, history=history), its_measures
    return best


def _roughly(task: Task, start: Array, history: list[dict[str, Any]], max_iterations: int) -> Array:
    """The deterministic optimum, to a percent or so; the start, if none is found."""
    found = descend(
        task.objective,
        at_means(task),
        start,
        (task.low, task.high),
        tolerance=1e-2,
        max_iterations=min(max_iterations, 20),
        on_iteration=lambda design: history.append(task.row(design)),
        reach=REACH,
    )
    return start if found.violated.any() else found.design


def _reliably(
    task: Task, start: Array, history: list[dict[str, Any]], max_iterations: int
) -> tuple[Outcome, Measures]:
    measures = Measures(task, thrifty=True)
    planes = measures.linearise(start)
    if task.objective.is_free and not task.is_warm:  # the first step needs no evaluation at all
        step = Run(task.objective, planes, start, (task.low, task.high), None)
        step.minimise(tolerance=1e-4, max_iterations=10, reach=REACH)
        start = step.end if np.isfinite(measures(step.end)).all() else start
    outcome = double_loop(measures, start, history, tolerance=1e-7, max_iterations=max_iterations)
    return outcome, measures


def _cheaper_region(task: Task, best: Outcome, measures: Measures) -> Array | None:
    """A cheaper design, safe at its means, where the optimum's tangent planes say none is."""
    if task.is_warm or not task.objective.is_free or not measures.branches:
        return None
    designs = spread_designs(task, 200)
    designs = designs[task.objective.many(designs) < task.objective(best.design)]
    here = task.outputs(best.design[None])[0][[branch.column for branch in measures.branches]]
    predicted = here + (designs - best.design) @ measures.gradient(best.design).T
    designs = designs[(predicted < 0).any(axis=1)][:10]
    safe = designs[(task.outputs(designs) > 0).all(axis=1)]
    return safe[task.objective.many(safe).argmin()] if len(safe) else None
