"""One run of scipy's SLSQP: scaled so that units do not matter, and kept within a move limit."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from rbdo_core.optimization.descent.differentiable import Bounds, Smooth, design_scale, lengths
from rbdo_core.results import Array

Visit = tuple[Array, Array, Array]  # a design, and the constraints' values and gradients there

AT_LIMIT, CREEPS, STALLED = "it reached its move limit", "it creeps", "it stalled"
SLOW_STEPS = 2  # in a row, after which a run is said to creep


class _Stop(Exception):
    """Ends SLSQP from inside one of its calls; the text says why."""


class Run:
    """Its variables t are of order one, and every gradient has length one at the start."""

    def __init__(
        self,
        objective: Smooth,
        constraints: Smooth,
        start: Array,
        bounds: Bounds,
        on_iteration: Callable[[Array], None] | None,
    ):
        self.objective, self.constraints, self.on_iteration = objective, constraints, on_iteration
        self.start, (self.low, self.high) = start, bounds
        self.unit = design_scale(start, bounds)
        self.first_cost = float(objective(start))
        self.cost_scale = lengths(objective.gradient(start) * self.unit, self.first_cost)
        values = constraints(start)
        self.scales = lengths(constraints.gradient(start) * self.unit, values)
        self.end = self._full_step = start
        self.visited: list[Visit] = []
        self.iterations = self._trials = self._creeping = 0
        self._violation = np.inf

    def standing(self, design: Array) -> tuple[float, float]:
        """The scaled cost and the worst scaled violation."""
        cost = (self.objective(design) - self.first_cost) / self.cost_scale
        violation = np.max(-self._margins(design), initial=0)
        return float(cost) if np.isfinite(cost) else 1e6, max(float(violation), 1e-12)

    def minimise(
        self, tolerance: float, max_iterations: int, reach: float, patience: float = SLOW_STEPS
    ) -> str:
        """Sets `end`, and says why it is there.

        It stops after `patience` slow steps in a row, and at the move limit unless that is endless.
        """
        box = np.c_[self.low - self.start, self.high - self.start] / self.unit[:, None]
        self._reach, self._tolerance, self._patience = reach, tolerance, patience
        self._short = tolerance**0.5 / 10 * self.unit
        conditions = {
            "type": "ineq",
            "fun": lambda t: self._margins(self._design(t)) - 1e-9,  # end on the safe side
            "jac": lambda t: self._scaled(self.constraints, t) / self.scales[:, None],
        }
        try:
            result = minimize(
                self._cost,
                np.zeros(len(self.start)),
                jac=self._accept,
                bounds=box.clip(-reach, reach),
                constraints=[conditions] if len(self.scales) else [],
                method="SLSQP",
                options={"ftol": tolerance, "maxiter": max_iterations},
            )
        except _Stop as reason:
            return str(reason)
        if np.isfinite(result.x).all() and self._defined_cost(result.x) < 1e6:
            self._move_to(self._design(result.x))
        if self.is_at_limit():
            return AT_LIMIT
        return STALLED if result.success else f"SLSQP says: {result.message.lower()}"

    def _design(self, t: Array) -> Array:
        return np.clip(self.start + self.unit * t, self.low, self.high)

    def _margins(self, design: Array) -> Array:
        margins = self.constraints(design) / self.scales
        return np.where(np.isnan(margins), -1e3, margins.clip(-1e6, 1e6))

    def _cost(self, t: Array) -> float:
        self._trials += 1
        if self._trials == 1:
            self._full_step = self._design(t)
        elif self.visited and (abs(self._design(t) - self.end) < self._short).all():
            # Only noise makes the line search cut a step so short, and it would try up to ten.
            for design in (self.end, self._full_step):
                if self.standing(design)[1] < 10 * self._tolerance:
                    self._move_to(design)
                    raise _Stop(STALLED)
        return self._defined_cost(t)

    def _defined_cost(self, t: Array) -> float:
        cost, violation = self.standing(self._design(t))
        return 1e6 if violation == 1e3 else cost

    def _scaled(self, function: Smooth, t: Array) -> Array:
        gradient = function.gradient(self._design(t)) * self.unit
        if not np.isfinite(gradient).all():
            raise _Stop("the model is undefined along its next step")
        return gradient

    def _accept(self, t: Array) -> Array:
        """SLSQP asks for the gradient at the designs that it accepts, and only at those."""
        gradient, design = self._scaled(self.objective, t) / self.cost_scale, self._design(t)
        slopes = self._scaled(self.constraints, t) / self.unit
        self.visited.append((design, self.constraints(design), slopes))
        self._move_to(design)
        # Its line search can refuse good steps back to feasibility, until it forgets its Hessian.
        violation = self.standing(design)[1]
        is_slow = self._trials > 1 and violation > max(self._violation / 2, 10 * self._tolerance)
        is_slow |= self._trials > 3
        self._creeping = self._creeping + 1 if is_slow else 0
        self._trials, self._violation = 0, violation
        if self.is_at_limit() and self._patience < np.inf:
            raise _Stop(AT_LIMIT)
        if self._creeping >= self._patience:
            raise _Stop(CREEPS)
        return gradient

    def _move_to(self, design: Array) -> None:
        if (design != self.end).any():
            self.end, self.iterations = design, self.iterations + 1
            if self.on_iteration:
                self.on_iteration(design)

    def is_at_limit(self) -> bool:
        return bool((abs(self.end - self.start) > 0.999 * self._reach * self.unit).any())
