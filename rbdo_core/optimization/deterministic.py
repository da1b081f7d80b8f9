"""The design that ignores scatter: each constraint holds at the means, and so fails half the time."""

from typing import Any

import numpy as np

from rbdo_core.inputs.differences import jacobian
from rbdo_core.optimization.outer import WithGradient, descend
from rbdo_core.optimization.task import Outcome, Task
from rbdo_core.results import Array


def at_means(task: Task) -> WithGradient:
    def values(designs: Array) -> Array:
        return task.responses(task.means(designs))

    read = task.responses.reads()[task.columns]
    return WithGradient(
        lambda design: values(design[None])[0],
        lambda design: jacobian(values, design, task.steps(design) * read),
    )


def deterministic(task: Task, *, max_iterations: int = 100) -> Outcome:
    task.responses.defined(task.means(task.start)[None])
    history: list[dict[str, Any]] = [task.row(task.start)]
    constraints = at_means(task)
    found = descend(
        task.objective,
        constraints,
        task.start,
        (task.low, task.high),
        max_iterations=max_iterations,
        on_iteration=lambda design: history.append(task.row(design)),
    )
    figures = {"margin": np.asarray(constraints(found.design)), "active": found.active}
    return Outcome(found.design, found.converged, found.message, history, figures)
