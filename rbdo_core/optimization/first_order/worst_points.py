"""The probabilistic constraints as smooth functions of the design, each followed by a local search.

A constraint may have several most probable points. Each is a `Branch` and a constraint of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.linalg import norm

from rbdo_core.optimization.descent.differentiable import WithGradient
from rbdo_core.optimization.task import Task
from rbdo_core.reliability.limit_state import LimitState
from rbdo_core.reliability.searches.common import FLAT, Search, has_direction, unit
from rbdo_core.reliability.searches.lowest import Effort, first_guess, least_value, lowest_from
from rbdo_core.reliability.sensitivity import mean_gradient
from rbdo_core.results import Array
from rbdo_core.simulator.differences import jacobian

# Far from its boundary a constraint needs its sign right, and not its value.
EFFORT = Effort(tolerance=1e-3, slack=0.02, max_iterations=30, probes=4, surprise=0.25, fruitless=2)


@dataclass
class Reading:
    """What a search found at one design. `value` is positive where the target is met."""

    g: LimitState
    search: Search
    value: float
    scale: float = 1.0  # of `value`, per unit of g
    gradient: Array | None = None  # by the design, once it is asked for

    @cached_property
    def slope(self) -> float:
        """How much g changes over one standard deviation."""
        return float(np.fmax(norm(self.g.gradient(self.search.u)), 0))  # 0 if it is NaN


@dataclass
class Branch:
    column: int
    last: Reading | None = None  # where the next search starts
    design: Array | None = None  # at which it was read
    doubt: float = 0.0  # how far off that reading may be


Inner = Callable[[LimitState, float, Search | None], Reading]


def performance_measure(
    g: LimitState, beta: float, last: Search | None, effort: Effort = EFFORT
) -> Reading:
    """G*, the least g on the sphere of radius β (Jung & Lee 2001, eq. 13), from the last point."""
    starts, curvature = [], None
    if last and last.u.any():
        starts, curvature = [beta * unit(last.u)], last.curvature
    elif beta:
        starts = first_guess(g, beta)
    if not starts or not beta:  # nothing random reaches it, as far as a gradient can tell
        return Reading(g, Search([g.origin], converged=True), g(g.origin))
    search = lowest_from(g, starts[0], effort, curvature)
    if search.message == FLAT and np.isfinite(g.gradient(search.u)).all():
        search.converged = True
    if np.isnan(g(search.u)) or g.is_undefined_near(search.u):
        return _extrapolated(g, beta, search)
    return Reading(g, search, least_value(g, search))


def _extrapolated(g: LimitState, beta: float, search: Search) -> Reading:
    """Where the model is undefined on the sphere: the least of a tangent plane from further in."""
    for u in (search.u, search.u / 2, g.origin):
        if np.isfinite(g(u)) and has_direction(gradient := g.gradient(u)):
            value = float(g(u) - gradient @ u - beta * norm(gradient))
            return Reading(g, replace(search, path=[u], converged=False), value)
    return Reading(g, search, np.nan)


def design_gradient(task: Task, design: Array, reading: Reading) -> Array:
    """Eq. 27: the gradient of g by the design, with the most probable point held still."""
    g = reading.g
    is_random = np.array([name in g.space.laws for name in task.names])
    gradient = np.zeros(len(design))
    gradient[is_random] = mean_gradient(g, reading.search, np.array(task.names)[is_random].tolist())
    steps = np.zeros(len(g.space.names))
    steps[task.columns] = task.steps(design) * ~is_random
    steps *= task.responses.reads(g.column)
    for u, share in reading.search.faces or [(reading.search.u, 1.0)]:
        slopes = jacobian(task.responses, g.physical(u), steps, central=task.coarse)
        gradient += share * slopes[g.column, task.columns]
    return reading.scale * gradient


class Measures:
    """For the outer optimiser: a value and a gradient for each branch.

    If `thrifty`, a branch that is well clear of its boundary is extrapolated and not evaluated.
    """

    def __init__(self, task: Task, inner: Inner = performance_measure, thrifty: bool = False):
        self.task, self.inner, self.thrifty, self.betas = task, inner, thrifty, task.betas
        self.branches = [Branch(column) for column in range(len(self.betas))]
        self.readings: dict[tuple[bytes, int], Reading] = {}

    def __call__(self, design: Array) -> Array:
        values = []
        for i, branch in enumerate(self.branches):
            guess = self._guess(branch, design)
            values.append(self.read(design, i).value if guess is None else guess)
        return np.array(values)

    def gradient(self, design: Array) -> Array:
        """Asked for only at designs that the optimiser accepts, so searches restart from them."""
        rows: list[Any] = []
        for i, branch in enumerate(self.branches):
            if self._guess(branch, design) is None:
                self.adopt(branch, design, self.read(design, i))
            assert branch.last is not None
            rows.append(branch.last.gradient)
        return np.reshape(rows, (len(rows), len(design)))

    def read(self, design: Array, index: int) -> Reading:
        key, branch = (design.tobytes(), index), self.branches[index]
        if key not in self.readings:
            last = self.start_of(branch)
            g = self.task.limit_state(design, branch.column)
            reading = self.inner(g, self.betas[branch.column], last)
            if last and self._has_strayed(branch, reading.search.u):
                held = self.betas[branch.column] * unit(last.u)
                reading = Reading(g, Search([held], converged=True), g(held))
            self.readings[key] = reading
        return self.readings[key]

    def start_of(self, branch: Branch) -> Search | None:
        if branch.last is None:
            return None
        if not branch.last.search.u.any() and branch.last.slope:  # it was only linearised
            return Search(first_guess(branch.last.g, self.betas[branch.column] or 1))
        return branch.last.search

    def _has_strayed(self, branch: Branch, u: Array) -> bool:
        """Whether a search ran to another branch's point. Its own may matter again later."""
        kin = [b for b in self.branches if b.column == branch.column and b.last]
        lasts = {id(b): b.last.search.u for b in kin if b.last and b.last.search.u.any()}
        return id(branch) in lasts and min(lasts, key=lambda k: norm(lasts[k] - u)) != id(branch)

    def adopt(self, branch: Branch, design: Array, reading: Reading, doubt: float = 0.0) -> None:
        if reading.gradient is None:
            reading.gradient = design_gradient(self.task, design, reading)
        branch.last, branch.design, branch.doubt = reading, design, doubt

    def linearise(self, design: Array) -> WithGradient:
        """Start every branch from one gradient at the medians, which they all share.

        Gives the constraints as that gradient predicts them.
        """
        values: list[float] = []
        gradients: list[Any] = []
        for branch in self.branches:
            g = self.task.limit_state(design, branch.column)
            reading = Reading(g, Search([g.origin]), g(g.origin))
            reach = self.betas[branch.column] * reading.slope
            reading.value -= reach
            self.adopt(branch, design, reading, doubt=reach / 2)
            values.append(reading.value)
            gradients.append(reading.gradient)
        slopes = np.reshape(gradients, (len(values), len(design)))
        return WithGradient(lambda d: values + slopes @ (d - design), lambda _: slopes)

    def _guess(self, branch: Branch, design: Array) -> float | None:
        last = branch.last
        if not self.thrifty or last is None or last.gradient is None:
            return None
        changes = last.gradient * (design - branch.design)
        is_clear = last.value > branch.doubt + last.slope / 4 + 2 * abs(changes).sum()
        return last.value + changes.sum() if is_clear else None
