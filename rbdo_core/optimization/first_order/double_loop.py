"""An outer descent on the design, with a reliability search for each constraint inside it."""

from typing import Any

import numpy as np

from rbdo_core.errors import check_count
from rbdo_core.optimization.descent.descend import Descent
from rbdo_core.optimization.descent.restarts import persevere
from rbdo_core.optimization.first_order.confirmation import (
    ON_TARGET,
    Standing,
    confirm,
    figures,
    standing,
)
from rbdo_core.optimization.first_order.worst_points import Measures
from rbdo_core.optimization.task import Outcome, Task
from rbdo_core.results import Array

ROUNDS = 8


def double_loop(
    measures: Measures,
    start: Array,
    history: list[dict[str, Any]],
    *,
    tolerance: float,
    max_iterations: int,
    globally: bool = True,
) -> Outcome:
    """Descend, confirm, and descend again for as long as the confirmation finds something new."""
    task, design = measures.task, start
    max_iterations = check_count("max_iterations", max_iterations)
    restart = False

    def note(design: Array) -> None:
        history.append(task.row(design))

    for round_ in range(ROUNDS):
        found = persevere(task, measures, design, tolerance, max_iterations, note, restart=restart)
        design, columns = found.design, [branch.column for branch in measures.branches]
        on_boundary = np.isin(
            range(len(measures.betas)), np.compress(found.active & ~found.violated, columns)
        )
        if globally:
            standings = confirm(measures, design, on_boundary)
        else:
            standings = [standing(measures.read(design, i), on_boundary[i]) for i in columns]
        worst = min((each.spare for each in standings), default=0)
        if found.converged and worst > -ON_TARGET:
            break
        if restart and found.violated.any():  # more branches could only make it harder
            break
        if len(measures.branches) > len(columns):
            restart = not found.converged and round_ >= 2
            continue
        if found.converged:  # the scatter can be tiny beside the design
            tolerance /= 30 if worst > -0.1 else 1
        elif restart or (found.exhausted and max_iterations < 30):
            break
        restart = not found.converged
    return conclude(task, found, standings, history, globally)


def conclude(
    task: Task,
    found: Descent,
    standings: list[Standing],
    history: list[dict[str, Any]],
    globally: bool = True,
) -> Outcome:
    allowed = 10 * ON_TARGET if task.coarse else ON_TARGET
    missed = [column for column, each in enumerate(standings) if not each.spare > -allowed]
    doubts = [
        f" The search for {name!r} cannot be trusted: {each.doubt}."
        for name, each in zip(task.responses.names, standings, strict=True)
        if each.doubt
    ]
    converged = found.converged and not missed and not doubts
    if converged:
        search = "a global" if globally else "a local"
        message = f"A first-order optimum; {search} search confirms each constraint."
        message = message if standings else found.message
    else:
        message = ("" if found.converged else found.message) + task.blame(missed) + "".join(doubts)
    return Outcome(found.design, converged, message.strip(), history, figures(standings))
