"""The default scheme: the performance measure approach, made thrifty.

It first finds the deterministic optimum, where all constraints share their evaluations. From there
each search starts at its last point, and only constraints near their boundary are searched at all.
"""

from typing import Any

from rbdo_core.errors import check_count
from rbdo_core.optimization.deterministic import at_means
from rbdo_core.optimization.double_loop import double_loop
from rbdo_core.optimization.measures import Measures
from rbdo_core.optimization.outer import descend
from rbdo_core.optimization.restarts import spread_designs
from rbdo_core.optimization.task import Outcome, Task
from rbdo_core.results import Array


def auto(task: Task, *, max_iterations: int = 100) -> Outcome:
    max_iterations = check_count("max_iterations", max_iterations)
    task.inspect_start()
    history = [task.row(task.start)]
    best, measures = _from(task, task.start, history, max_iterations, rough_first=not task.is_warm)
    for _ in range(3):
        lead = _cheaper_region(task, best, measures) if best.converged else None
        if lead is None or task.is_warm:
            break
        other, its_measures = _from(task, lead, history, max_iterations, rough_first=True)
        cost = task.objective(best.design)
        if not (other.converged and task.objective(other.design) < cost - 1e-5 * abs(cost)):
            history.append(task.row(best.design))
            break
        best, measures = other, its_measures
    return best


def _from(
    task: Task, start: Array, history: list[dict[str, Any]], max_iterations: int, rough_first: bool
) -> tuple[Outcome, Measures]:
    if rough_first:
        rough = descend(
            task.objective,
            at_means(task),
            start,
            (task.low, task.high),
            tolerance=1e-2,
            max_iterations=min(max_iterations, 20),
            on_iteration=lambda design: history.append(task.row(design)),
        )
        start = start if rough.violated.any() else rough.design
    measures = Measures(task, thrifty=True)
    measures.linearise(start)
    outcome = double_loop(measures, start, history, tolerance=1e-7, max_iterations=max_iterations)
    return outcome, measures


def _cheaper_region(task: Task, best: Outcome, measures: Measures) -> Array | None:
    """A cheaper design that is safe at its means, where the optimum's tangent planes say none is."""
    if not task.objective.is_free or not measures.branches:
        return None
    designs = spread_designs(task, 200)
    designs = designs[task.objective.many(designs) < task.objective(best.design)]
    here = task.outputs(best.design[None])[0][[branch.column for branch in measures.branches]]
    predicted = here + (designs - best.design) @ measures.gradient(best.design).T
    designs = designs[(predicted < 0).any(axis=1)][:10]
    safe = designs[(task.outputs(designs) > 0).all(axis=1)]
    return safe[task.objective.many(safe).argmin()] if len(safe) else None
