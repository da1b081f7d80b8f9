"""The cost of a design, and its gradient."""

from functools import cached_property

import numpy as np

from rbdo_core.optimization.design_space import DesignSpace
from rbdo_core.optimization.robust import RobustCost
from rbdo_core.problem import Robust
from rbdo_core.results import Array
from rbdo_core.simulator.differences import is_rounded, jacobian
from rbdo_core.simulator.model import Model
from rbdo_core.simulator.responses import Responses


class Objective:
    """NaN where undefined. If `is_output`, each new design costs an evaluation of the model."""

    def __init__(self, domain: DesignSpace):
        self._domain = domain
        cost, variables = domain.problem.objective, domain.responses.variables
        self.is_output = isinstance(cost, str)
        self.is_free = not isinstance(cost, str | Robust | Model)
        self._robust = None
        if isinstance(cost, Robust):
            self._robust = RobustCost(domain, cost)
        elif not isinstance(cost, str):
            self._own = Responses({"objective": cost}, variables, single=True)

    def __call__(self, design: Array) -> float:
        return float(self.many(design[None])[0])

    def many(self, designs: Array) -> Array:
        if self._robust:
            return np.array([self._robust(design) for design in designs])
        x = self._domain.means(designs)
        return self._domain.responses.objective(x) if self.is_output else self._own(x)[:, 0]

    def gradient(self, design: Array) -> Array:
        if self._robust:
            return self._robust.gradient(design)
        domain = self._domain

        def column(designs: Array) -> Array:
            return self.many(designs)[:, None]

        if self.is_output:
            return jacobian(column, design, domain.steps(design), central=domain.coarse)[0]
        return jacobian(
            column, design, domain.steps(design, self._is_rounded), central=self._is_rounded
        )[0]

    @cached_property
    def _is_rounded(self) -> bool:
        start = self._domain.start
        self._own.defined(self._domain.means(start)[None])
        return is_rounded(
            lambda d: self._own(self._domain.means(d)), start, self._domain.steps(start, False)
        )

    @property
    def evaluations(self) -> int:
        """Those of a robust objective's response. An ordinary objective is taken to be free."""
        return self._robust.evaluations if self._robust else 0
