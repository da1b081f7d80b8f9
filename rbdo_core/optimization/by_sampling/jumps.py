"""Margins that jump: pass or fail, a cliff, noise. Their gradients say nothing of where they fail.

For these the whole sample is evaluated at designs either side, and its failures are counted.
"""

import numpy as np

from rbdo_core.optimization.by_sampling.sample import typical
from rbdo_core.optimization.by_sampling.standing import Standing
from rbdo_core.optimization.task import Task
from rbdo_core.results import Array

HALVINGS = 15
GAP = 4e-3  # of β: what is left across a boundary after the halvings, if the margin jumps there
CHANGE = 0.25  # of β over a difference: many points change sides, and the slope changes little
WIDEST = 0.25  # of a difference, relative to the design


def jumping(standings: list[Standing], pairs: int, rng: np.random.Generator) -> set[str]:
    """The events whose margin does not pass smoothly through its boundary, found by bisection."""
    standings = [each for each in standings if 0 < (each.margin <= each.boundary).mean() < 1]
    if not standings:
        return set()
    sample = standings[0].sample
    rows = np.array(
        [
            [typical(sample.weights * side + 1e-300 * side, pairs, rng) for side in (fails, ~fails)]
            for fails in (each.margin <= each.boundary for each in standings)
        ]
    )
    failing, safe = sample.u[rows[:, 0]], sample.u[rows[:, 1]]
    # A discrete variable makes jumps of its own, but the design moves the margin smoothly.
    is_discrete = np.isin(list(sample.space.laws), sample.space.discrete)
    safe[..., is_discrete] = failing[..., is_discrete]

    def beyond(u: Array) -> Array:
        values = np.split(sample.at(u.reshape(-1, u.shape[-1])), len(standings))
        each = zip(standings, values, strict=True)
        return np.array([(s.margin_of(v) - s.boundary) / s.unit for s, v in each])

    low, high = beyond(failing), beyond(safe)
    is_bracket = high > 0
    for _ in range(HALVINGS):
        middle = (failing + safe) / 2
        value = beyond(middle)
        fails = value <= 0
        failing[fails], safe[~fails] = middle[fails], middle[~fails]
        low, high = np.where(fails, value, low), np.where(fails, high, value)
    jumps = (is_bracket & (high - low > GAP)).any(axis=1)
    return {each.event.name for each, jump in zip(standings, jumps, strict=True) if jump}


class Counts:
    """For each of `standings`, the β to spare on a plane through designs either side of `design`.

    `widths` are the half-widths of the differences, relative to the design. They are adjusted in
    place, for the next design.
    """

    def __init__(self, task: Task, design: Array, standings: list[Standing], widths: Array):
        self.task, self.design, self.standings = task, design, standings
        self.spares = np.array([each.spare for each in standings])
        self.slopes = np.zeros((len(standings), len(design)))
        matters = self.spares <= max(self.spares.min(), 1)
        for i in np.flatnonzero(task.low < task.high):
            change = np.inf
            while change > 4 * CHANGE and widths[i] > 1e-6:
                step = widths[i] * task.scale(design)[i]
                low, high = np.clip(design[i] + [-step, step], task.low[i], task.high[i])
                rise = self._counted(i, high) - self._counted(i, low)
                self.slopes[:, i], change = rise / (high - low), abs(rise[matters]).max() / 2
                widths[i] = min(widths[i] * np.clip(CHANGE / (change + 1e-9), 0.2, 2), WIDEST)

    def _counted(self, i: int, value: float) -> Array:
        design, sample = self.design.copy(), self.standings[0].sample
        design[i] = value
        values = sample.at(sample.u, self.task.space(design))
        return np.array([each.counted(each.margin_of(values)) for each in self.standings])

    def __call__(self, design: Array) -> Array:
        return self.spares + self.slopes @ (design - self.design)

    def gradient(self, design: Array) -> Array:
        return self.slopes
