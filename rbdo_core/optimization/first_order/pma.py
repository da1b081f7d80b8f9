"""The performance measure approach (Jung & Lee 2001, eqs. 10 to 13): keep every G* positive."""

from dataclasses import replace
from functools import partial

import numpy as np

from rbdo_core.errors import check_choice
from rbdo_core.optimization.first_order.double_loop import double_loop
from rbdo_core.optimization.first_order.worst_points import (
    EFFORT,
    Measures,
    Reading,
    performance_measure,
)
from rbdo_core.optimization.task import Outcome, Task
from rbdo_core.reliability.limit_state import LimitState
from rbdo_core.reliability.modified_hlrf import SEARCHES
from rbdo_core.reliability.searches.common import Search, has_direction

PRECISE = replace(EFFORT, tolerance=1e-4, slack=0.0)


def pma(task: Task, *, inner: str = "global", max_iterations: int = 100) -> Outcome:
    """`inner` is "global", or one of the paper's searches: "hlrf", "modified-hlrf" or "sqp"."""
    check_choice("inner search", inner, ["global", *SEARCHES])
    task.inspect_start()
    search = partial(performance_measure, effort=PRECISE)
    measures = Measures(task, partial(_from_the_origin, inner) if inner in SEARCHES else search)
    outcome = double_loop(
        measures,
        task.start,
        [task.row(task.start)],
        tolerance=1e-8,
        max_iterations=max_iterations,
        globally=inner == "global",
    )
    outcome.figures |= _costs(measures)
    return outcome


def _from_the_origin(method: str, g: LimitState, beta: float, last: Search | None) -> Reading:
    """As in the paper, no search learns from the one before."""
    if not beta or not has_direction(g.gradient(g.origin)):
        return Reading(g, Search([g.origin], converged=True), g(g.origin))
    search = SEARCHES[method](g, beta, 3e-3 if g.coarse else 1e-4, 100)
    return Reading(g, search, g(search.u))


def _costs(measures: Measures) -> dict[str, list[float]]:
    """For each constraint: its searches, those that failed, and the mean evaluations of one."""
    by_column = [
        [reading for reading in measures.readings.values() if reading.g.column == column]
        for column in range(len(measures.betas))
    ]
    return {
        "searches": [len(readings) for readings in by_column],
        "unconverged": [sum(not r.search.converged for r in readings) for readings in by_column],
        "evaluations_per_search": [
            np.mean([np.dot(r.g.calls, [1, r.g.dimension]) for r in readings])
            for readings in by_column
        ],
    }
