"""The one outer optimiser: scipy's SLSQP, scaled so that the user's units do not matter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.optimize import minimize, nnls

from rbdo_core.results import Array

FEASIBLE = 1e-5  # the distance from a constraint, relative to the design, that counts as on it
STATIONARY = 2e-2  # the share of the objective's gradient that the constraints may leave unbalanced


class Smooth(Protocol):
    """A function of the design with its gradient: a number and a vector, or a vector and rows."""

    def __call__(self, design: Array) -> Array | float: ...

    def gradient(self, design: Array) -> Array: ...


@dataclass
class WithGradient:
    function: Callable[[Array], Array | float]
    derivative: Callable[[Array], Array]

    def __call__(self, design: Array) -> Array | float:
        return self.function(design)

    def gradient(self, design: Array) -> Array:
        return self.derivative(design)


@dataclass
class Descent:
    design: Array
    converged: bool
    message: str
    violated: Array  # for each constraint
    active: Array  # on its boundary, or violated
    exhausted: bool = False  # whether it used all its iterations


class _Stop(Exception):
    """Ends SLSQP from inside one of its calls."""


def descend(
    objective: Smooth,
    constraints: Smooth,
    start: Array,
    bounds: tuple[Array, Array],
    *,
    tolerance: float = 1e-7,
    max_iterations: int = 100,
    on_iteration: Callable[[Array], None] | None = None,
) -> Descent:
    """Minimise the objective with every constraint at least 0. NaN counts as far from feasible.

    SLSQP's status is not trusted either way: it reports success when its steps merely stall, and
    failure at an optimum that noise hides. The Karush-Kuhn-Tucker conditions decide.
    """
    design = np.clip(start, *bounds)
    for _ in range(3):  # a restart renews the scales and forgets a misled Hessian
        run = _Scaled(objective, constraints, design, bounds, on_iteration)
        result = run.minimise(tolerance, max_iterations)
        max_iterations -= run.iterations
        result.exhausted = max_iterations <= 0
        if result.converged or result.exhausted or (result.design == design).all():
            break
        design = result.design
    return result


class _Scaled:
    """The problem in variables t of order one, with gradients of length one at the start."""

    def __init__(
        self,
        objective: Smooth,
        constraints: Smooth,
        start: Array,
        bounds: tuple[Array, Array],
        on_iteration: Callable[[Array], None] | None,
    ):
        self.objective, self.constraints, self.on_iteration = objective, constraints, on_iteration
        self.start, (self.low, self.high) = start, bounds
        self.unit = self._unit(start)
        self.first_cost = float(objective(start))
        self.cost_scale = _lengths(objective.gradient(start) * self.unit, self.first_cost)
        values = np.asarray(constraints(start))
        self.scales = _lengths(constraints.gradient(start) * self.unit, values)
        self.iterations, self.last = 0, start

    def _unit(self, design: Array) -> Array:
        width = self.high - self.low
        return np.clip(abs(design), 0.02 * width, width) if design.all() else self._mixed(design)

    def _mixed(self, design: Array) -> Array:
        return self._unit(np.where(design == 0, (self.high - self.low) / 4, design))

    def design(self, t: Array) -> Array:
        return np.clip(self.start + self.unit * t, self.low, self.high)

    def cost(self, t: Array) -> float:
        cost = (self.objective(self.design(t)) - self.first_cost) / self.cost_scale
        return float(cost) if np.isfinite(cost) else 1e6

    def margins(self, t: Array) -> Array:
        margins = self.constraints(self.design(t)) / self.scales - 1e-9  # end on the safe side
        return np.nan_to_num(margins, nan=-1e3, posinf=1e6, neginf=-1e6)

    def cost_gradient(self, t: Array) -> Array:
        return _finite(self.objective.gradient(self.design(t)) * self.unit / self.cost_scale)

    def margin_gradients(self, t: Array) -> Array:
        return _finite(self.constraints.gradient(self.design(t)) * self.unit / self.scales[:, None])

    def minimise(self, tolerance: float, max_iterations: int) -> Descent:
        def note(t: Array) -> None:
            self.iterations += 1
            if self.on_iteration:
                self.on_iteration(self.design(t))

        def cost_gradient(t: Array) -> Array:
            gradient = self.cost_gradient(t)
            self.margin_gradients(t)
            self.last = self.design(t)
            return gradient

        conditions = {"type": "ineq", "fun": self.margins, "jac": self.margin_gradients}
        box = np.column_stack([self.low - self.start, self.high - self.start]) / self.unit[:, None]
        try:
            result = minimize(
                self.cost,
                np.zeros(len(self.start)),
                jac=cost_gradient,
                bounds=box,
                constraints=[conditions] if len(self.scales) else [],
                method="SLSQP",
                callback=note,
                options={"ftol": tolerance, "maxiter": max_iterations},
            )
        except _Stop:
            return self.judge(self.last, tolerance, "the model is undefined along the next step")
        reason = "it stalled" if result.success else f"SLSQP says: {result.message.lower()}"
        return self.judge(self.design(result.x), tolerance, reason)

    def judge(self, design: Array, tolerance: float, reason: str) -> Descent:
        values = np.asarray(self.constraints(design))
        # A gradient from the last iteration serves, unless the design has moved on since.
        near = self.last if (abs(design - self.last) < 1e-3 * self.unit).all() else design
        unit = self._unit(design)
        normals = np.nan_to_num(self.constraints.gradient(near) * unit)
        lengths = _lengths(normals, values)
        slack = max(FEASIBLE, 10 * tolerance)
        violated, active = ~(values / lengths > -slack), ~(values / lengths > 10 * slack)
        if violated.any():
            return Descent(
                design, False, f"The design is not feasible: {reason}.", violated, active
            )
        identity = np.eye(len(design))
        blocking = np.vstack(
            [
                (normals / lengths[:, None])[active],
                identity[design - self.low < slack * unit],
                -identity[self.high - design < slack * unit],
            ]
        )
        gradient = self.objective.gradient(near) * unit
        unbalanced = np.linalg.norm(gradient)
        if len(blocking) and np.isfinite(unbalanced):
            unbalanced = nnls(blocking.T, gradient)[1]
        allowed = max(STATIONARY, 3 * tolerance**0.5) * np.linalg.norm(gradient)
        # At a minimum inside the constraints the gradient vanishes, so it cannot be its own scale.
        if unbalanced <= allowed + 3 * tolerance**0.5 * abs(self.objective(design)) or (
            unbalanced <= 3 * tolerance**0.5 * min(self.cost_scale, self._drop(design))
        ):
            return Descent(design, True, "The optimality conditions hold.", violated, active)
        return Descent(design, False, f"The design is not optimal: {reason}.", violated, active)

    def _drop(self, design: Array) -> float:
        return abs(self.first_cost - float(self.objective(design)))


def _lengths(gradients: Array, values: Array | float) -> Array:
    """The length of each gradient; where there is none, the size of the value, or else 1."""
    lengths = np.linalg.norm(np.nan_to_num(gradients, posinf=0, neginf=0), axis=-1)
    sizes = np.nan_to_num(np.abs(values), posinf=0)
    return np.where(lengths > 1e-9 * sizes, lengths, np.where(sizes > 0, sizes, 1.0))


def _finite(gradient: Array) -> Array:
    if not np.isfinite(gradient).all():
        raise _Stop
    return gradient
