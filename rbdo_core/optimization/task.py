"""What a scheme is given, and what it gives back."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from rbdo_core.optimization.design_space import DesignSpace
from rbdo_core.optimization.objective import Objective
from rbdo_core.problem import Problem
from rbdo_core.results import Array


class Task(DesignSpace):
    """One call of `solve`: the designs, with their cost and the targets that they must meet."""

    def __init__(self, problem: Problem, seed: int):
        super().__init__(problem, seed)
        self.objective = Objective(self)
        self.shift: Array | float = 0.0  # calibration's correction to the target indices
        self.is_warm = False  # whether the start is the optimum for nearby targets

    @property
    def betas(self) -> Array:
        """The index that each constraint is to reach."""
        if not self.responses.names:
            self.responses(self.means(self.start)[None])
        return self.statement.betas(self.responses.names) + self.shift

    def blame(self, columns: Iterable[int]) -> str:
        """A sentence naming the constraints that are not met."""
        names = ", ".join(repr(self.responses.names[column]) for column in columns)
        return f" Not met: {names}." if names else ""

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
