"""What a scheme is given, and what it gives back."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from rbdo_core.inputs.differences import is_rounded
from rbdo_core.inputs.problem import Problem
from rbdo_core.inputs.space import Space
from rbdo_core.optimization.objective import Objective
from rbdo_core.reliability.limit_state import LimitState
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
        self.coarse = False  # whether the model's output is too rounded for small differences
        self._limit_states: dict[tuple[bytes, int], LimitState] = {}
        self.objective = Objective(self)
        self.shift: Array | float = 0.0  # calibration's correction to the target indices
        self.is_warm = False  # whether the start is the optimum for nearby targets

    @property
    def betas(self) -> Array:
        """The index that each constraint is to reach."""
        if not self.responses.names:
            self.responses(self.means(self.start)[None])
        return self.problem._betas(self.responses.names) + self.shift

    def space(self, design: Array) -> Space:
        return self.problem._space.at(dict(zip(self.names, design.tolist(), strict=True)))

    def limit_state(self, design: Array, column: int) -> LimitState:
        key = design.tobytes(), column
        if key not in self._limit_states:
            self._limit_states[key] = LimitState(
                self.responses, self.space(design), column, self.coarse
            )
        return self._limit_states[key]

    def inspect_start(self) -> None:
        """Before taking differences: the model must answer at the start, and may be rounded."""
        self.responses.defined(self.means(self.start)[None])
        steps = self.steps(self.start) * self.responses.reads()[self.columns]
        self.coarse = self.coarse or is_rounded(self.outputs, self.start, steps)

    def outputs(self, designs: Array) -> Array:
        """The constraints at the means, a row for each design."""
        return self.responses(self.means(designs))

    def means(self, designs: Array) -> Array:
        """The point x at which every variable has its mean, for one design or a row of each."""
        mean = self.problem._space.mean
        x = np.full((*designs.shape[:-1], len(mean)), mean)
        x[..., self.columns] = designs
        return x

    def steps(self, design: Array, coarse: bool | None = None) -> Array:
        """Steps for finite differences in the design, pointing away from the upper bounds."""
        width = self.high - self.low
        coarse = self.coarse if coarse is None else coarse
        size = (2e-3 if coarse else 1e-6) * np.clip(abs(design), 1e-3 * width, width)
        return np.where(design + size > self.high, -size, size)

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
