"""How the levels move with the design, from a few of the sample's points.

The gradient of a level is the mean gradient of the margin over the points at that level (a
smoothed indicator gives the same). So only some of those, the probes, need differences.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.special import expit, ndtr

from rbdo_core.optimization.by_sampling.sample import REPLICAS, UNDEFINED, Sample, defined, typical
from rbdo_core.optimization.by_sampling.standing import Standing, quantiles
from rbdo_core.optimization.task import Task
from rbdo_core.results import Array

WINDOW = 0.1  # of β either side of a level, within which a point is on it
BLUR = 0.05  # of β: the width of the logistic curve that smooths a system's indicator
STEP = 1e-3  # of differences, relative to the design
ANCHORS = (
    3  # of each mode's probes are evaluated at every design; the rest bend as the nearest does
)


@dataclass
class _Group:
    """The probes of one mode of one event."""

    mode: int
    rows: slice
    decay: float  # the rise in the margin that makes failure e times rarer


class Probes:
    """For each of `standings`, the β to spare at designs near `design`, with its gradient."""

    def __init__(
        self,
        task: Task,
        design: Array,
        standings: list[Standing],
        count: int,
        rng: np.random.Generator,
    ):
        self.task, self.design, self.standings = task, design, standings
        self.sample: Sample = standings[0].sample
        self._choose(count, rng)
        self._systems = [
            _Blurred(each) if len(each.event.modes) > 1 else None for each in standings
        ]
        slopes = self._slopes(design, slice(None), self._values)
        self._anchor_slopes = {design.tobytes(): slopes[self._anchors]}
        self._tilts = slopes - slopes[self._anchors][self._nearest]
        self._anchor_values = {design.tobytes(): self._values[self._anchors]}
        self._known: dict[bytes, tuple[Array, Array]] = {}

    def __call__(self, design: Array) -> Array:
        if (key := design.tobytes()) not in self._known:
            self._known[key] = self._predict(design)
        return self._known[key][0]

    def gradient(self, design: Array) -> Array:
        if (key := design.tobytes()) not in self._anchor_slopes:
            self._anchor_slopes[key] = self._slopes(design, self._anchors, self._at_anchors(design))
        self(design)
        pulls = self._known[key][1][:, None]
        slopes = self._anchor_slopes[key][self._nearest] + self._tilts
        return np.add.reduceat(pulls * slopes, [groups[0].rows.start for groups in self._groups])

    def _choose(self, count: int, rng: np.random.Generator) -> None:
        self._groups: list[list[_Group]] = []
        rows: list[int] = []  # of the sample
        anchors: list[int] = []  # places among the probes
        modes, nearest = [], []
        for standing in self.standings:
            self._groups.append([])
            for mode in standing.event.modes:
                own, first = _on_level(standing, mode, count, rng), len(rows)
                decay = standing.unit * standing.scales[mode] / standing.rate
                self._groups[-1].append(_Group(mode, slice(first, first + len(own)), decay))
                chosen = np.unique(np.linspace(0, len(own) - 1, ANCHORS).astype(int))
                u = self.sample.u[own]
                nearest += list(len(anchors) + cdist(u, u[chosen]).argmin(axis=1))
                anchors += list(first + chosen)
                rows += list(own)
                modes += [mode] * len(own)
        self._u, self._modes = self.sample.u[rows], np.array(modes)
        self._values = self.sample.values[rows, modes]
        self._anchors, self._nearest = np.array(anchors), np.array(nearest)

    def _evaluate(self, designs: Array, which: Array | slice) -> Array:
        """A row of the probes' own margins for each design, from one call of the model."""
        u, modes = self._u[which], self._modes[which]
        x = np.vstack([self.task.space(design).to_physical(u) for design in designs])
        values = defined(self.sample.margins(x)[np.arange(len(x)), np.tile(modes, len(designs))])
        return np.where(values > UNDEFINED, values, np.nan).reshape(len(designs), len(u))

    def _at_anchors(self, design: Array) -> Array:
        if (key := design.tobytes()) not in self._anchor_values:
            self._anchor_values[key] = self._evaluate(design[None], self._anchors)[0]
        return self._anchor_values[key]

    def _slopes(self, design: Array, which: Array | slice, values: Array) -> Array:
        steps = STEP * self.task.scale(design) * (self.task.low < self.task.high)
        steps = np.where(design + steps > self.task.high, -steps, steps)
        slopes, moves = np.zeros((len(values), len(design))), steps != 0
        if moves.any():
            moved = self._evaluate((design + np.diag(steps))[moves], which)
            slopes[:, moves] = np.nan_to_num(moved - values).T / steps[moves]
        return slopes

    def _predict(self, design: Array) -> tuple[Array, Array]:
        """The spares, and for each probe the derivative of its event's spare by its margin."""
        changes = (self._at_anchors(design) - self._values[self._anchors])[self._nearest]
        changes = changes + self._tilts @ (design - self.design)
        spares, pulls = np.zeros(len(self._groups)), np.zeros(len(changes))
        for i, (standing, groups) in enumerate(zip(self.standings, self._groups, strict=True)):
            # In an exponential tail, a probe whose margin rises by Δ keeps e^(-Δ / decay) of its
            # probability. The mode as a whole shifts by the Δ that would keep as much.
            shifts = np.zeros(len(groups))
            for j, group in enumerate(groups):
                least = changes[group.rows].min()
                kept = np.exp((least - changes[group.rows]) / group.decay)
                shifts[j] = least - group.decay * np.log(kept.mean())
                pulls[group.rows] = kept / kept.sum()
            system = self._systems[i]
            shift, rates = system(shifts) if system else (shifts[0], np.ones(1))
            spares[i] = (standing.level + shift) / standing.unit
            for group, rate in zip(groups, rates, strict=True):
                pulls[group.rows] *= rate / standing.unit
        return spares, pulls


def _on_level(standing: Standing, mode: int, count: int, rng: np.random.Generator) -> Array:
    """Rows of the sample at which the event's margin is at its level, and is this mode's."""
    sample, level = standing.sample, standing.level
    if standing.is_constant:
        return np.zeros(1, dtype=int)
    off = abs(standing.margin - level) / standing.unit
    whole = sample.weights @ (off <= WINDOW)
    off = np.maximum(
        off, abs(sample.values[:, mode] / standing.scales[mode] - level) / standing.unit
    )
    share = sample.weights @ (off <= WINDOW) / whole
    if abs(standing.spare) > 1:  # the step will be too long for a fine gradient to matter
        count = 1 if standing.spare > 0 else min(count, 2 * ANCHORS)
    count = max(int(count * np.sqrt(share)), 1)
    near = np.flatnonzero(off <= max(WINDOW, np.partition(off, 8)[8]))
    near = near[np.argsort(sample.cloud[near], kind="stable")]
    return near[typical(sample.weights[near] + 1e-300, count, rng)]


class _Blurred:
    """How a system's level moves when its modes' margins shift, from the stored sample."""

    def __init__(self, standing: Standing):
        self.standing, self.modes = standing, standing.event.modes
        self.values = np.asfortranarray(standing.sample.values / standing.scales)
        self.base = 0.0
        self.base = self(np.zeros(len(self.modes)))[0]

    def __call__(self, shifts: Array) -> tuple[float, Array]:
        """The change of the level, and its derivative by each shift."""
        standing, scales = self.standing, self.standing.scales[self.modes]
        if np.isnan(shifts).any():
            return np.nan, np.zeros(len(shifts))
        moves = np.zeros(len(standing.scales))
        moves[self.modes] = shifts / scales
        margin, weights = standing.event.margin(self.values + moves), standing.sample.weights
        width, target = BLUR * standing.unit, ndtr(-standing.event.beta)
        few = slice(
            None, None, REPLICAS if len(margin) > 8000 else 1
        )  # one replica, to save a sort
        rough = quantiles(margin[few], weights[few] * few.step, np.array([target]))[0]
        away = (margin - rough) / width
        near = np.flatnonzero(abs(away) < 40)
        below, away, weights = weights @ (away <= -40), away[near], weights[near]

        def excess(at: float) -> float:
            return float(below + weights @ expit(at - away) - target)

        at = brentq(excess, -30, 30, xtol=1e-9) if excess(-30) < 0 < excess(30) else 0.0
        density = weights * expit(at - away) * expit(away - at) + 1e-300
        modes = self.values[near][:, self.modes] + moves[self.modes]
        governing = abs(modes - margin[near, None]).argmin(axis=1)
        pulls = np.bincount(governing, density, len(shifts)) / density.sum()
        return rough + at * width - self.base, pulls / scales
