"""What a scheme is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from rbdo_core.inputs.problem import Problem
from rbdo_core.inputs.space import Space
from rbdo_core.optimization.objective import Objective
from rbdo_core.results import Array


class Task:
    """One call of `solve`. A design d is an array in the order of `names`."""

    def __init__(self, problem: Problem, seed: int):
        self.problem, self.seed = problem, seed
        self.responses = problem._responses()
        self.names = list(problem._designs)
        self.columns = np.array([problem._space.names.index(name) for name in self.names])  # in x
        designs = problem._designs.values()
        self.low, self.high = np.array([design.reach for design in designs]).T
        least, most = self.responses.limits
        self.low = np.maximum(self.low, least[self.columns])
        self.high = np.minimum(self.high, most[self.columns])
        self.start = np.array([design.value for design in designs])
        self.relative_step = 1e-5
        self.objective = Objective(self)
        self.shift: Array | float = 0.0  # calibration's correction to the target indices

    @property
    def betas(self) -> Array:
        """The index that each constraint is to reach."""
        if not self.responses.names:
            self.responses(self.means(self.start)[None])
        return self.problem._betas(self.responses.names) + self.shift

    def space(self, design: Array) -> Space:
        return self.problem._space.at(dict(zip(self.names, design.tolist(), strict=True)))

    def means(self, designs: Array) -> Array:
        """The point x at which every variable has its mean, for one design or a row of each."""
        x = np.tile(self.problem._space.mean, (*designs.shape[:-1], 1))
        x[..., self.columns] = designs
        return x

    def steps(self, design: Array) -> Array:
        """Steps for finite differences in the design, pointing away from the upper bounds."""
        width = self.high - self.low
        size = self.relative_step * np.clip(abs(design), 1e-3 * width, width)
        return np.where(design + size > self.high, -size, size)

    def row(self, design: Array, **more: Any) -> dict[str, Any]:
        """A line of the history."""
        state = {"objective": self.objective(design), "evaluations": self.responses.evaluations}
        return dict(zip(self.names, design, strict=True)) | state | more


@dataclass
class Outcome:
    design: Array
    converged: bool
    message: str
    history: list[dict[str, Any]]  # of `Task.row`
    figures: dict[str, Any] = field(default_factory=dict)  # columns of `Solution.constraints`
    points: pd.DataFrame | None = None  # for a surrogate method, the evaluations it was built on
    # For calibration of a surrogate method: (constraint's column, design) -> a function of x to
    # sample in place of the true constraint, made accurate where it decides failure.
    stand_in: Callable[[int, Array], Callable[[Array], Array]] | None = None
