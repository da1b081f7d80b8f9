"""The cost of a design, and its gradient."""

from typing import TYPE_CHECKING

import numpy as np

from rbdo_core.inputs.differences import jacobian
from rbdo_core.inputs.problem import Robust
from rbdo_core.inputs.responses import Responses
from rbdo_core.results import Array

if TYPE_CHECKING:
    from rbdo_core.optimization.task import Task


class Objective:
    """NaN where undefined. If `is_output`, each new design costs an evaluation of the model."""

    def __init__(self, task: "Task"):
        self._task = task
        cost, variables = task.problem.objective, task.responses.variables
        self.is_output = isinstance(cost, str)
        self._robust = None
        if isinstance(cost, Robust):
            from rbdo_core.optimization.robust import RobustCost

            self._robust = RobustCost(task, cost)
        elif not isinstance(cost, str):
            self._own = Responses({"objective": cost}, variables)

    def __call__(self, design: Array) -> float:
        return float(self.many(design[None])[0])

    def many(self, designs: Array) -> Array:
        if self._robust:
            return np.array([self._robust(design) for design in designs])
        x = self._task.means(designs)
        return self._task.responses.objective(x) if self.is_output else self._own(x)[:, 0]

    def gradient(self, design: Array) -> Array:
        if self._robust:
            return self._robust.gradient(design)
        task = self._task
        steps = task.steps(design) * (1 if self.is_output else 0.01)
        return jacobian(lambda designs: self.many(designs)[:, None], design, steps)[0]
