"""How the levels move with the design, from a few of the sample's points.

The gradient of a level is the mean gradient of the margin over the points at that level (a
smoothed indicator gives the same). So only some of those, the probes, need differences.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from rbdo_core.optimization.by_sampling.sample import UNDEFINED, Sample, defined, typical
from rbdo_core.optimization.by_sampling.standing import Standing
from rbdo_core.optimization.by_sampling.system_level import SystemLevel
from rbdo_core.optimization.task import Task
from rbdo_core.results import Array

WINDOW = 0.1  # of β either side of a level, within which a point is on it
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
            SystemLevel(each) if len(each.event.modes) > 1 else None for each in standings
        ]
        slopes = self._slopes(design, slice(None), self._values)
        self._tilts = slopes - slopes[self._anchors][self._nearest]
        self._anchor_slopes: dict[bytes, Array] = {}
        self._known: dict[bytes, tuple[Array, Array]] = {}

    def __call__(self, design: Array) -> Array:
        if (key := design.tobytes()) not in self._known:
            self._known[key] = self._predict(design)
        return self._known[key][0]

    def gradient(self, design: Array) -> Array:
        if (key := design.tobytes()) not in self._anchor_slopes:
            self._anchor_slopes[key] = self._slopes(design, self._anchors)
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

    def _slopes(self, design: Array, which: Array | slice, values: Array | None = None) -> Array:
        """By central differences, or by forward ones if the `values` at the design are given."""
        task = self.task
        steps, moves = np.diag(STEP * task.scale(design)), task.low < task.high
        slopes = np.zeros((len(self._u[which]), len(design)))
        if not moves.any():
            return slopes
        above, below = ((design + s[moves]).clip(task.low, task.high) for s in (steps, -steps))
        if values is None:
            high, low = np.split(self._evaluate(np.vstack([above, below]), which), 2)
        else:
            above = np.where((above == design).all(axis=1, keepdims=True), below, above)
            high, low, below = self._evaluate(above, which), values, design
        slopes[:, moves] = np.nan_to_num(high - low).T / (above - below).sum(axis=1)
        return slopes

    def _predict(self, design: Array) -> tuple[Array, Array]:
        """The spares, and for each probe the derivative of its event's spare by its margin."""
        changes = self._evaluate(design[None], self._anchors)[0] - self._values[self._anchors]
        changes = changes[self._nearest] + self._tilts @ (design - self.design)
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
