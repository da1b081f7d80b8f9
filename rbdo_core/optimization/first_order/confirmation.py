"""The last word on a design found by local searches: each constraint, searched globally."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbdo_core.optimization.first_order.worst_points import (
    EFFORT,
    Branch,
    Measures,
    Reading,
    performance_measure,
)
from rbdo_core.reliability.limit_state import LimitState
from rbdo_core.reliability.searches.all_closest import all_closest
from rbdo_core.reliability.searches.common import Search, tilt, unit
from rbdo_core.reliability.searches.lowest import all_lowest, least_value, slide_down
from rbdo_core.results import Array

ON_TARGET = 1e-3  # in β: the failure probability is then within half a percent of its target
ACTIVE = 0.02


@dataclass
class Standing:
    """How one constraint stands at a design."""

    margin: float  # the least g on the target sphere
    spare: float  # the same in standard deviations, so about β less its target
    doubt: str = ""  # why the margin cannot be trusted


def standing(reading: Reading, deterministic_active: bool) -> Standing:
    margin = reading.value / reading.scale
    if reading.slope:
        spare = margin / reading.slope
    else:  # deterministic: the outer optimiser has judged it in the design's own scale
        spare = 0.0 if deterministic_active else np.copysign(np.inf, margin)
    # A search that ended a standard deviation clear of the boundary need not have converged.
    trusted = reading.search.converged or spare > 1
    return Standing(margin, spare, "" if trusted else reading.search.message)


def confirm(measures: Measures, design: Array, on_boundary: Array) -> list[Standing]:
    """A most probable point that was missed and matters becomes a new branch of `measures`."""
    standings = []
    for column, beta in enumerate(measures.betas):
        g = measures.task.limit_state(design, column)
        own = [i for i, branch in enumerate(measures.branches) if branch.column == column]
        followed = [_follow(measures, design, i, g) for i in own]
        worst = min(followed, key=lambda reading: np.nan_to_num(reading.value, nan=-np.inf))
        if g.dimension and beta and np.isfinite(worst.value):
            searches = [reading.search for reading in followed if reading.search.u.any()]
            for search in _other_minima(g, beta, searches, worst):
                other = Reading(g, search, least_value(g, search))
                worst = min(worst, other, key=lambda reading: reading.value)
                if other.value < other.slope:
                    measures.branches.append(Branch(column))
                    measures.adopt(measures.branches[-1], design, other)
        result = standing(worst, on_boundary[column])
        if result.spare > -ON_TARGET and _fails_inside(g, beta, worst.search):
            result.doubt = "it fails inside the target sphere, though not on it"
        standings.append(result)
    return standings


def _follow(measures: Measures, design: Array, index: int, g: LimitState) -> Reading:
    """The branch's own minimum, which then replaces any guess that stood for it."""
    branch = measures.branches[index]
    reading = performance_measure(g, measures.betas[branch.column], measures.start_of(branch))
    if measures.thrifty and (design.tobytes(), index) not in measures.readings:
        measures.readings[design.tobytes(), index] = reading
        measures.adopt(branch, design, reading)
    return reading


def _other_minima(g: LimitState, beta: float, known: list[Search], worst: Reading) -> list[Search]:
    starts = list(known)
    if g.dimension > 2 and worst.search.u.any() and worst.value < ACTIVE * worst.slope:
        # As the design moved, a minimum on a line of symmetry may have become a saddle.
        nudged, effort = tilt(worst.search.u), replace(EFFORT, tolerance=3e-3)
        starts.append(slide_down(g, nudged, effort, worst.search.curvature))
    found = all_lowest(g, beta, starts, EFFORT)
    return [s for s in found if not s.meets(known) and abs(g(s.u) - g(g.origin)) > 0]


def _fails_inside(g: LimitState, beta: float, lowest: Search) -> bool:
    """The sphere stands for the whole ball only if g falls outwards, as it nearly always does."""
    if not lowest.u.any():
        return False
    if g(g.origin) > g(lowest.u) and not g.gradient(lowest.u) @ unit(lowest.u) > 0:
        return False
    closest, sign = all_closest(g), g.sign
    g.sign = 1.0
    return sign < 0 or any(search.radius < beta - 10 * ON_TARGET for search in closest.points)


def figures(standings: list[Standing]) -> dict[str, Any]:
    return {
        "margin": [each.margin for each in standings],
        "active": [not each.spare > ACTIVE for each in standings],
    }
