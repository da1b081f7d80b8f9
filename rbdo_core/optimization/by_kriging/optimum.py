"""RBDO on surrogates: screen many designs roughly, then descend from the most promising."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from rbdo_core.optimization.by_kriging.spheres import Lows, Spheres, Surrogate
from rbdo_core.optimization.descent.descend import descend
from rbdo_core.optimization.descent.differentiable import Smooth, WithGradient
from rbdo_core.optimization.task import Task
from rbdo_core.results import Array

CANDIDATES = 1000  # in two variables, a design every 3 % of each range
APART = 0.2  # of a variable's range: starts any closer would end at the same optimum
# A margin is measured in units of the reliability index. If nothing random reaches a constraint,
# this relative change of the design stands in for one unit.
LEAST_SCATTER = 1e-3
ON_BOUNDARY = 2e-3  # in those units


@dataclass
class Optimum:
    """If not `feasible`, the design that comes closest."""

    design: Array
    cost: float
    converged: bool
    message: str
    spheres: Spheres
    lows: Lows
    units: Array  # for each of `lows`, one unit of the reliability index in g
    slack: Array  # and how many such units it has to spare

    @property
    def feasible(self) -> bool:
        return bool((self.slack > -ON_BOUNDARY).all())

    @property
    def margins(self) -> Array:
        """Each constraint's least value on its target sphere."""
        return self._least(self.lows.values)

    @property
    def active(self) -> Array:
        return self._least(self.slack) < ON_BOUNDARY

    @property
    def is_random(self) -> Array:
        """For each of `lows`, whether scatter moves its constraint to any extent that matters."""
        return self.lows.scatter >= self.units

    def rank(self) -> tuple[bool, float]:
        return not self.feasible, self.cost if self.feasible else -self.slack.min()

    def _least(self, values: Array) -> Array:
        least = np.full(len(self.spheres.models), np.inf)
        np.minimum.at(least, self.lows.columns, values)
        return least


class Optimiser:
    """One serves a whole run: its candidate designs and their costs outlast the surrogates."""

    def __init__(self, task: Task):
        self.task = task
        is_cheap = task.objective.is_free or task.objective.is_output
        count = CANDIDATES if is_cheap else CANDIDATES // 10
        shares = np.random.default_rng(task.seed).random((count, len(task.low)))
        self.candidates = task.low + (task.high - task.low) * shares
        self._costs = None if task.objective.is_output else task.objective.many(self.candidates)

    def optimum(
        self,
        models: Sequence[Surrogate],
        cost: Surrogate | None = None,
        previous: Optimum | None = None,
        *,
        starts: int = 4,
        reserve: Array | float = 0.0,
    ) -> Optimum:
        """The cheapest design at which each model is at least `reserve` on its target sphere.

        `cost` is the surrogate of an objective that is an output of the simulator.
        """
        objective, reserve = self.objective(cost), np.broadcast_to(reserve, len(models))
        start = self.task.start if previous is None else previous.design
        spheres = Spheres(self.task, models, np.clip(start, self.task.low, self.task.high))
        best = _settle(objective, spheres, reserve)
        for design in self._promising(best, cost, starts):
            rival = _settle(objective, Spheres(self.task, models, design), reserve)
            is_twin = (abs(rival.design - best.design) < 1e-2 * self.task.scale(best.design)).all()
            if rival.rank() < best.rank() and not (is_twin and best.converged):
                best = rival
        return best

    def objective(self, cost: Surrogate | None) -> Smooth:
        if cost is None:
            return self.task.objective
        means, columns = self.task.means, self.task.columns
        return WithGradient(
            lambda design: cost._mean_and_gradient(means(design[None]))[0][0],
            lambda design: cost._mean_and_gradient(means(design[None]))[1][0, columns],
        )

    def costs(self, cost: Surrogate | None) -> Array:
        """Of the candidates."""
        costs = cost.predict(self.task.means(self.candidates))[0] if cost else self._costs
        return np.nan_to_num(np.asarray(costs), nan=np.inf, posinf=np.inf)

    def _promising(self, best: Optimum, cost: Surrogate | None, count: int) -> list[Array]:
        """Cheap candidates that are feasible or nearly so, apart from `best` and one another."""
        if not count:
            return []
        width, costs = self.task.high - self.task.low, self.costs(cost)
        # Those that could win as they are, and the next fifth, which a descent may improve.
        cheaper = (costs < best.cost).sum() if best.feasible else len(costs)
        hopeful = costs.argsort()[: min(cheaper + len(costs) // 5, np.isfinite(costs).sum())]
        if not len(hopeful):
            return []
        gap = np.zeros(len(hopeful))  # to the feasible region, in ranges of the design variables
        for lows in best.spheres.roughly(best.lows, self.candidates[hopeful]):
            slopes = np.linalg.norm(lows.gradients[:, self.task.columns] * width, axis=1)
            gap = np.maximum(gap, -lows.values / np.maximum(slopes, 1e-100))
        spacing = min(len(costs) ** (-1 / len(width)), APART / 2)
        order = np.maximum(gap, spacing / 2).argsort(kind="stable")
        designs, chosen = self.candidates[hopeful[order]], [best.design]
        while len(chosen) <= count:
            designs = designs[(abs(designs - chosen[-1]) > APART * width).any(1)]
            if not len(designs):
                break
            chosen.append(designs[0])
        return chosen[1:]


class _Margins:
    """The values at the most probable points, which are followed as the design moves."""

    def __init__(self, spheres: Spheres, lows: Lows, reserve: Array):
        self.spheres, self.lows, self.reserve = spheres, lows, reserve[lows.columns]
        self._directions = lows.directions

    def __call__(self, design: Array) -> Array:
        if (design != self.spheres.design).any():
            self.spheres = Spheres(self.spheres.task, self.spheres.models, design.copy())
            self.lows = self.spheres.lowest(self.lows.columns, self._directions)
        return self.lows.values - self.reserve

    def gradient(self, design: Array) -> Array:
        self(design)
        self._directions = self.lows.directions  # only of accepted steps, which ask for a gradient
        return self.spheres.design_gradients(self.lows)

    def slopes(self, design: Array) -> Array:
        return np.linalg.norm(self.gradient(design) * self.spheres.task.scale(design), axis=1)

    def units(self, design: Array) -> Array:
        least = LEAST_SCATTER * self.slopes(design) + 1e-12 * abs(self(design)) + 1e-100
        return np.maximum(self.lows.scatter, least)


def _settle(objective: Smooth, spheres: Spheres, reserve: Array) -> Optimum:
    """The local optimum. A lower point found on a sphere there joins the constraints."""
    task, design, lows = spheres.task, spheres.design, spheres.everywhere()
    for _ in range(4):
        margins = _Margins(spheres, lows, reserve)
        design = _towards_feasible(margins, design)
        converged, message = False, "No feasible design was found."
        if (margins(design) > -0.01 * margins.slopes(design)).all():
            bounds = task.low, task.high
            found = descend(objective, margins, design, bounds, max_iterations=30, kinks=False)
            design, converged, message = found.design, found.converged, found.message
        units, spheres, followed = margins.units(design), margins.spheres, margins.lows
        least = spheres.everywhere()
        known = np.full(len(least.values), np.inf)
        np.minimum.at(known, followed.columns, followed.values - ON_BOUNDARY * units / 2)
        lower = least.only(least.values < np.minimum(known, 0))
        lows = Lows(*map(np.concatenate, zip(followed, lower, strict=True)))
        if not len(lower.values):
            break
    margins = _Margins(spheres, lows, reserve)
    units, cost = margins.units(design), float(objective(design))
    converged &= not len(lower.values)
    return Optimum(design, cost, converged, message, spheres, lows, units, margins(design) / units)


def _towards_feasible(margins: _Margins, start: Array) -> Array:
    """Least squares on the violations. SLSQP wanders off when it cannot meet its constraints."""
    task, size = margins.spheres.task, margins.spheres.task.scale(start)
    slopes = np.maximum(margins.slopes(start), abs(margins(start)) / 10) + 1e-100

    def violation(t: Array) -> tuple[float, Array]:
        short = np.minimum(margins(t * size) / slopes, 0)
        return float(short @ short / 2), (short / slopes) @ margins.gradient(t * size) * size

    if (margins(start) > -0.01 * slopes).all():
        return start
    bounds = np.column_stack([task.low, task.high]) / size[:, None]
    options = {"maxfun": 30, "gtol": 1e-4, "ftol": 1e-8}
    found = minimize(violation, start / size, jac=True, bounds=bounds, options=options)
    return np.clip(found.x * size, task.low, task.high)
