"""The ways in which the optimum on the surrogates may be wrong, and the point that would tell."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from rbdo_core.optimization.by_kriging.optimum import ON_BOUNDARY, Optimiser, Optimum
from rbdo_core.optimization.by_kriging.samples import Samples
from rbdo_core.optimization.by_kriging.spheres import unit
from rbdo_core.results import Array
from rbdo_core.surrogate.warped import WarpedKriging

SIGMAS = 2.0  # how many of kriging's standard deviations a value may be out by
# And a change from one point to another. Points gather on one spot, where they say little of the
# slope, and kriging is surer of it than it should be.
SIGMAS_OF_CHANGE = 5.0
INDEX_TOLERANCE = 0.01  # at β = 3, 3 % of the failure probability
# Savings, as shares of what a large change of the design costs.
NEARBY_TOLERANCE = 1e-5  # the design is then right to about the root of this
ELSEWHERE_TOLERANCE = 1e-3
NEAR = 0.3  # standard deviations: an evaluation so close to a point confirms it
TURNS = np.array([0.05, 0.12, 0.3, 0.7, 1.5])  # radians along a sphere
STEPS = np.array([0.003, 0.01, 0.03, 0.1, 0.3])  # of each design variable's size
SIGMAS_OF_STEP = np.array([5, 5, 4, 2, 1])  # a long step leaves the spot, and its false certainty


class Doubt(NamedTuple):
    size: float  # in tolerances, so that below 1 it is settled
    point: Array
    about: str


class Doubts:
    """About `best`, the optimum on `models`. `cost` models an objective that is an output."""

    def __init__(
        self,
        best: Optimum,
        models: Sequence[WarpedKriging],
        cost: WarpedKriging | None,
        search: Optimiser,
        samples: Samples,
    ):
        self.best, self.models, self.cost = best, models, cost
        self.search, self.samples = search, samples
        self.task, self.size = samples.task, samples.task.scale(best.design)
        self.active = best.lows.only(best.slack < ON_BOUNDARY)
        self.slope = search.objective(cost).gradient(best.design) * self.size
        costs = search.costs(cost)
        self.worth = np.linalg.norm(self.slope) + 1e-3 * costs[np.isfinite(costs)].std() + 1e-100

    def open(self) -> list[Doubt]:
        """Those beyond their tolerance, the greatest first."""
        doubts = [*self.unsafe(), *self.unconfirmed(), *self.cheaper_elsewhere()]
        if self.best.feasible:
            doubts += self.cheaper_nearby()
        return sorted((doubt for doubt in doubts if doubt.size >= 1), key=lambda d: -d.size)

    def unsafe(self) -> Iterator[Doubt]:
        """May a constraint be lower than it seems, anywhere on its target sphere?"""
        best, lows = self.best, self.best.lows
        axes = np.eye(best.spheres.space.dimension)
        for i, (column, direction) in enumerate(zip(lows.columns, lows.directions, strict=True)):
            sideways = unit(np.vstack([axes, -axes]) @ (axes - np.outer(direction, direction)))
            turned = [np.cos(turn) * direction + np.sin(turn) * sideways for turn in TURNS]
            directions = unit(np.vstack([direction, *turned, axes, -axes, -direction]))
            x = best.spheres.points(np.full(len(directions), column), directions)
            mean, std = self.models[column].predict(x)
            error = SIGMAS * std[0] + SIGMAS_OF_CHANGE * self.models[column].std_of_change(x[0], x)
            shortfall = (min(lows.values[i], 0) - mean + error) / best.units[i]
            size, worst = shortfall.max() / INDEX_TOLERANCE, shortfall.argmax()
            if shortfall[0] > shortfall.max() / 5:  # the most probable point itself teaches most
                worst = 0
            if not best.feasible:  # so far from the boundary, a rough value will do
                size /= 1 - 0.3 * best.slack.min() / INDEX_TOLERANCE
            yield Doubt(size, x[worst], f"whether {self._name(column)} is safe")

    def unconfirmed(self) -> Iterator[Doubt]:
        """Has the true model been run at each active constraint's most probable point?

        If none is active, the nearest to it stands in, so that some run lies close to the design.
        """
        space, reach = self.best.spheres.space, np.zeros(len(self.samples.low))
        reach[space.random] = [law.std for law in space.laws.values()]
        reach[self.task.columns] = np.maximum(reach[self.task.columns], 0.01 * self.size)
        lows, slack, is_random = self.best.lows, self.best.slack, self.best.is_random
        claims = [
            (lows.x[i], self.models[lows.columns[i]], self._name(lows.columns[i]), is_random[i])
            for i in np.flatnonzero(slack <= max(ON_BOUNDARY, slack.min()))
        ]
        if self.cost:
            claims.insert(0, (self.task.means(self.best.design), self.cost, "the objective", False))
        for x, model, name, scatters in claims:
            inputs = model.inputs if scatters else np.intersect1d(model.inputs, self.task.columns)
            gaps = (self.samples.working() - x.clip(*self.task.responses.limits))[:, inputs]
            is_lenient = model.is_exact or not self.best.feasible
            near = 2 * self.task.betas.max() + 1 if is_lenient else NEAR
            if np.linalg.norm(gaps / reach[inputs], axis=1).min() > near:
                yield Doubt(1.0, x, f"the true value of {name}")

    def cheaper_elsewhere(self) -> Iterator[Doubt]:
        """The expected improvement of each candidate design: its saving × its chance to be safe."""
        best, designs = self.best, self.search.candidates
        costs = self.search.costs(self.cost)
        if self.cost:
            costs = costs - self.cost.predict(self.task.means(designs))[1]
        saving = (best.cost - costs) / self.worth if best.feasible else np.ones(len(costs))
        designs, saving = designs[saving > 0], saving[saving > 0]
        if not len(designs):
            return
        points = np.array([lows.x for lows in best.spheres.roughly(best.lows, designs)])
        predictions = [model.predict(x) for model, x in zip(self.models, points, strict=True)]
        chances = np.array([log_ndtr(mean / (std + 1e-100)) for mean, std in predictions])
        x = points[chances.argmin(0), np.arange(len(designs))]
        chance = np.exp(chances.sum(0))
        expected = saving.clip(max=1) * np.minimum(chance, 1 - chance) * self.samples.may_work(x, 2)
        size = expected.max() / ELSEWHERE_TOLERANCE
        if not best.feasible:  # look about before saying that no design is
            is_early = self.task.responses.evaluations < 3 * self.samples.first_batch
            size = max(size / 20, float(is_early))
        yield Doubt(size, x[expected.argmax()], "a cheaper design elsewhere")

    def cheaper_nearby(self) -> Iterator[Doubt]:
        """May the slopes be so wrong that a step along the active constraints saves something?"""
        best, task, active = self.best, self.task, self.active
        normals = best.spheres.design_gradients(active) * self.size
        free = np.minimum(best.design - task.low, task.high - best.design) > 1e-4 * self.size
        # Move each variable in turn, and the free ones so that the constraints stay active.
        lengths = np.linalg.norm(normals, axis=1)[:, None] + 1e-100
        restore = np.linalg.pinv(normals / lengths * free, rtol=1e-3) / lengths.T
        edges, prices = np.eye(len(free)) - (restore @ normals).T, (self.slope @ restore).clip(0)
        edges = unit(edges[np.linalg.norm(edges, axis=1) > 0.1])
        moves = np.concatenate([step * edges for step in (*STEPS, *-STEPS)])
        designs = best.design + self.size * moves
        inside = designs.clip(task.low, task.high)
        is_inside = (abs(inside - designs) < 1e-4 * self.size).all(1)
        designs = inside[is_inside]
        sigmas = np.tile(SIGMAS_OF_STEP, 2).repeat(len(edges))[is_inside]
        if not len(designs):
            return
        x, rise, errors = [], np.zeros(len(designs)), []
        if self.cost:
            x.append(task.means(designs))
            errors.append(self.cost.std_of_change(task.means(best.design), x[0]))
            rise += self.cost.predict(x[0])[0] - best.cost
        else:
            rise += task.objective.many(designs) - best.cost
        for i, (column, price) in enumerate(zip(active.columns, prices, strict=True)):
            same = active.only(np.full(len(designs), i))
            moved = best.spheres.lowest(same.columns, same.directions, designs, steps=5)
            x.append(moved.x)
            errors.append(price * self.models[column].std_of_change(active.x[i], moved.x))
            rise -= price * (moved.values - active.values[i])
        if not errors:
            return
        possible = sigmas * np.linalg.norm(errors, axis=0)
        saving = np.nan_to_num(possible - rise.clip(0)) / self.worth
        most = saving.argmax()
        size = np.sqrt(max(saving[most], 0) / NEARBY_TOLERANCE)
        yield Doubt(size, x[np.argmax(errors, axis=0)[most]][most], "a cheaper design nearby")

    def _name(self, column: int) -> str:
        return repr(self.task.responses.names[column])
