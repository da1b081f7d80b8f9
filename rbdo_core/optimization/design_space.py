"""The designs of a problem: their bounds, and the variables and constraints at each."""

import numpy as np

from rbdo_core.inputs.space import Space
from rbdo_core.optimization.descent.differentiable import design_scale
from rbdo_core.problem import Problem, statement
from rbdo_core.reliability.limit_state import LimitState
from rbdo_core.results import Array
from rbdo_core.simulator.differences import is_rounded


class DesignSpace:
    """A design d is an array in the order of `names`."""

    def __init__(self, problem: Problem, seed: int):
        self.problem, self.seed = problem, seed
        self.statement = statement(problem)
        self.responses = self.statement.responses()
        self.names = list(self.statement.designs)
        self.columns = np.array([self.statement.space.names.index(n) for n in self.names])  # in x
        designs = self.statement.designs.values()
        self.low, self.high = np.array([design.reach for design in designs]).T
        least, most = self.responses.limits
        self.low = np.maximum(self.low, least[self.columns])
        self.high = np.minimum(self.high, most[self.columns])
        self.start = np.array([design.value for design in designs])
        self.coarse = False  # whether the model's output is too rounded for small differences
        self._limit_states: dict[tuple[bytes, int], LimitState] = {}

    def space(self, design: Array) -> Space:
        return self.statement.space.at(dict(zip(self.names, design.tolist(), strict=True)))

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
        mean = self.statement.space.mean
        x = np.full((*designs.shape[:-1], len(mean)), mean)
        x[..., self.columns] = designs
        return x

    def scale(self, design: Array) -> Array:
        """The size of each design variable, against which a change of it is small or large."""
        return design_scale(design, (self.low, self.high))

    def steps(self, design: Array, coarse: bool | None = None) -> Array:
        """Steps for finite differences in the design, pointing away from the upper bounds."""
        width = self.high - self.low
        coarse = self.coarse if coarse is None else coarse
        size = (2e-3 if coarse else 1e-6) * np.clip(abs(design), 1e-3 * width, width)
        return np.where(design + size > self.high, -size, size)
