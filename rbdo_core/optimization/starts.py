"""Any scheme from several starts: the best optimum, and a list of the others."""

import copy
from collections.abc import Callable

import numpy as np
import pandas as pd

from rbdo_core.errors import ModelError, OutOfBudget
from rbdo_core.optimization.restarts import spread_designs
from rbdo_core.optimization.task import Outcome, Task

# Beside sampling these cost little, and they miss an optimum that draws half of all starts once in
# 256 times.
STARTS_BEFORE_SAMPLING = 8
ALLOWANCE_BEFORE_SAMPLING = 10_000  # a model run point by point has then cost as much as sampling
MOST_STARTS = 1000
# Two designs are one optimum if they differ by less than this, in each variable or in cost.
SAME_DESIGN, SAME_COST = 0.02, 1e-4


def from_starts(
    task: Task,
    scheme: Callable[[Task], Outcome],
    starts: int,
    blur: float = 0.0,
    allowance: float = np.inf,
) -> Outcome:
    """Start at the user's design, then at others spread over the bounds. Sets `task.optima`.

    `blur` is the share of the cost to which the scheme itself is uncertain. No start is begun once
    they have cost the `allowance` of evaluations.
    """
    allowance += task.responses.evaluations
    outcomes = [scheme(task)]
    if starts == 1 or task.is_warm or (task.low == task.high).all():
        return outcomes[0]
    remark = ""
    for made, start in enumerate(spread_designs(task, starts - 1), 1):
        if task.responses.evaluations > allowance:
            starts = made
            break
        other = copy.copy(task)
        other.start = start
        try:
            outcomes.append(scheme(other))
        except ModelError:  # the user has vouched for the model only at the first start
            continue
        except OutOfBudget:
            if not any(each.converged for each in outcomes):
                raise
            remark = f" The budget ended after {len(outcomes)} of the {starts} starts."
            break

    def cost(outcome: Outcome) -> float:
        return task.objective(outcome.design) + outcome.risk

    optima: list[list[Outcome]] = []
    for outcome in sorted((each for each in outcomes if each.converged), key=cost):
        for group in optima:
            if _is_same(task, group[0], outcome, blur):
                group.append(outcome)
                break
        else:
            optima.append([outcome])
    task.optima = pd.DataFrame([group[0].design for group in optima], columns=task.names)
    figures = {"objective": [cost(group[0]) for group in optima], "starts": map(len, optima)}
    task.optima = pd.concat([task.optima, pd.DataFrame(figures)], axis=1)
    task.starts_remark = _describe(task.optima.iloc[:, -2:], starts) + remark
    if not optima:
        return next((each for each in outcomes if not each.infeasible), outcomes[0])
    return next(each for each in outcomes if any(each is twin for twin in optima[0]))


def _is_same(task: Task, one: Outcome, other: Outcome, blur: float) -> bool:
    """Noise, or a valley with a level floor, can leave one optimum's designs well apart."""
    noises = [noise for part in task.functions for noise in part.noises.values()]
    blur, scale = max([blur, *(noise.blur for noise in noises)]), task.scale(one.design)
    gap = abs(task.objective(other.design) + other.risk - task.objective(one.design) - one.risk)
    slope = abs(task.objective.gradient(one.design)) @ scale
    apart = abs(one.design - other.design) / scale
    if gap <= (SAME_COST + 4 * blur) * slope:
        return bool(apart.max() < 10 * SAME_DESIGN + 3 * blur**0.5)
    return bool(apart.max() < SAME_DESIGN)


def _describe(optima: pd.DataFrame, starts: int) -> str:
    if starts == 1:
        return ""
    if optima.empty:
        return f" None of {starts} starts led to an optimum."
    others = ", ".join(f"{cost:.5g}" for cost in optima.objective[1:6])
    rest = f"other optima cost {others} (see `optima`)" if others else "none to another optimum"
    return f" Of {starts} starts, {optima.starts[0]} led here{'; ' if others else ', and '}{rest}."
