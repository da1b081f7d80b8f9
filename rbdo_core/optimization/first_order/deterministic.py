"""The design that ignores scatter. A constraint that just holds then fails half the time."""

import numpy as np

from rbdo_core.errors import check_count
from rbdo_core.optimization.descent.differentiable import WithGradient
from rbdo_core.optimization.descent.restarts import persevere
from rbdo_core.optimization.task import Outcome, Task
from rbdo_core.results import Array
from rbdo_core.simulator.differences import jacobian


def at_means(task: Task) -> WithGradient:
    def gradient(design: Array) -> Array:
        steps = task.steps(design) * task.responses.reads()[task.columns]
        return jacobian(task.outputs, design, steps, central=task.coarse)

    return WithGradient(lambda design: task.outputs(design[None])[0], gradient)


def deterministic(task: Task, *, max_iterations: int = 100) -> Outcome:
    max_iterations = check_count("max_iterations", max_iterations)
    task.inspect_start()
    history, constraints = [task.row(task.start)], at_means(task)
    found = persevere(
        task, constraints, task.start, 1e-9, max_iterations, lambda d: history.append(task.row(d))
    )
    figures = {"margin": np.asarray(constraints(found.design)), "active": found.active}
    message = found.message + task.blame(np.flatnonzero(found.violated))
    return Outcome(found.design, found.converged, message, history, figures)
