"""The cheapest design that meets its reliability targets, by any of the schemes."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rbdo_core.errors import InputError, OutOfBudget, check_choice, check_count, warn_unconverged
from rbdo_core.optimization.by_kriging.adaptive.scheme import adaptive
from rbdo_core.optimization.by_kriging.boundary_sampling import cbs, ecbs, ffd, ibs, olhd
from rbdo_core.optimization.by_moments.schemes import maxent, pearson
from rbdo_core.optimization.by_sampling.scheme import sampling
from rbdo_core.optimization.calibrate import calibrated
from rbdo_core.optimization.first_order.auto import auto
from rbdo_core.optimization.first_order.deterministic import deterministic
from rbdo_core.optimization.first_order.pma import pma
from rbdo_core.optimization.first_order.ria import ria
from rbdo_core.optimization.first_order.sora import sora
from rbdo_core.optimization.starts import MOST_STARTS, STARTS_BEFORE_SAMPLING, from_starts
from rbdo_core.optimization.task import Outcome, Task
from rbdo_core.optimization.vetting import vetted
from rbdo_core.problem import Problem, statement
from rbdo_core.progress import counting
from rbdo_core.results import Result

# A scheme takes a Task, and its own options by keyword.
SCHEMES: dict[str, Callable[..., Outcome]] = {
    "auto": auto,
    "deterministic": deterministic,
    "ria": ria,
    "pma": pma,
    "sora": sora,
    "pearson": pearson,
    "maxent": maxent,
    "ffd": ffd,
    "olhd": olhd,
    "cbs": cbs,
    "ibs": ibs,
    "ecbs": ecbs,
    "adaptive": adaptive,
    "sampling": sampling,
}
SYSTEM_SCHEMES = ("sampling", "adaptive")
SHARED_OPTIONS = ("budget", "progress", "starts")
BY_KRIGING = ("ffd", "olhd", "cbs", "ibs", "ecbs", "adaptive")  # these search the whole box at once


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Result):
    """If not `converged`, `design` is where the search stopped and must not be relied on.

    `objective` includes the expected cost of failure, if there is one. `constraints` has a row for
    each constraint and for any system, `history` one for each step of the design, and `points` one
    for each evaluation that was not a random sample. After several starts, `optima` has a row for
    each optimum that they led to, before any calibration.
    """

    method: str
    design: pd.Series
    objective: float
    constraints: pd.DataFrame
    evaluations: int
    converged: bool
    message: str
    history: pd.DataFrame = field(repr=False)
    points: pd.DataFrame = field(repr=False)
    optima: pd.DataFrame | None = field(default=None, repr=False)


def options_of(method: str) -> list[str]:
    own = list(inspect.signature(SCHEMES[method]).parameters)[1:]
    return list(dict.fromkeys([*own, *SHARED_OPTIONS]))


def _within_budget(
    task: Task, scheme: Callable[..., Outcome], calibrate: bool, options: dict[str, Any]
) -> Outcome:
    """A scheme that takes a budget plans by it. Any other is stopped where the budget ends."""
    budget = task.responses.budget
    if "budget" not in inspect.signature(scheme).parameters:
        given = options.pop("budget", None)
        budget.most = np.inf if given is None else check_count("budget", given)
    starts = options.pop("starts")
    run = partial(from_starts, scheme=partial(scheme, **options), starts=starts)
    try:
        return vetted(task, calibrated(task, run) if calibrate else run(task))
    except OutOfBudget:
        trail = task.trail
        design = np.array([trail[-1][name] for name in task.names]) if trail else task.start
        message = f"The budget of {budget.most:,} evaluations ran out before the search ended."
        return Outcome(design, False, message, trail)


def solve(
    problem: Problem, method: str = "auto", seed: int = 0, calibrate: bool = False, **options: Any
) -> Solution:
    """Find the cheapest design whose constraints each meet their target.

    method:    "auto" for a model that is quick, "adaptive" for one that is slow, "sampling" for the
               true probabilities; or a paper's: "deterministic", "ria", "pma", "sora", "pearson",
               "maxent", "ffd", "olhd", "cbs", "ibs" or "ecbs". With a system or a cost of failure,
               "auto" is "sampling".
    calibrate: go on by sampling until the targets are met to about 3 %. Without it, a design is
               only as reliable as the method's approximation: check it with `verify`.
    options:   the method's own, such as `max_iterations` or `budget`.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"solve needs a Problem, not a {type(problem).__name__}.")
    check_choice("method", method, SCHEMES)
    if calibrate not in (True, False):
        raise InputError(f"calibrate must be True or False, not {calibrate!r}.")
    if statement(problem).has_system:
        method = "sampling" if method == "auto" else method
        if method not in SYSTEM_SCHEMES:
            raise InputError(
                f"{method!r} judges each constraint alone, so it cannot take system= or "
                'failure_cost=. Use "sampling" (as "auto" does), or "adaptive" for a slow model.'
            )
    # The deterministic scheme has no target for calibration to correct.
    scheme = auto if calibrate and method == "deterministic" else SCHEMES[method]
    for name in options:
        check_choice(f"option of {method!r}:", name, options_of(method))
    task = Task(problem, check_count("seed", seed, least=0))
    if method not in ("sampling", "deterministic"):
        read = task.responses.reads()[task.statement.space.random]
        task.statement.space.refuse_discrete(read, repr(method), 'the method "sampling"')
    several = STARTS_BEFORE_SAMPLING if calibrate and method not in (*BY_KRIGING, "sampling") else 1
    options["starts"] = check_count("starts", options.get("starts", several), most=MOST_STARTS)
    if method in BY_KRIGING and (problem.equalities or options["starts"] > 1):
        given = "equalities=" if problem.equalities else "starts="
        raise InputError(f'The method {method!r} cannot honour {given}. Use "auto".')
    with counting(options.pop("progress", True)):
        outcome = _within_budget(task, scheme, calibrate, options)
    message = outcome.message + task.responses.remark()
    if not outcome.converged:
        warn_unconverged(f"{method!r} did not converge. {message}")
    targets = task.statement.targets(task.responses.names)
    figures = {"target_beta": targets.to_numpy()} | outcome.figures
    return Solution(
        method=method,
        design=pd.Series(outcome.design, index=task.names),
        objective=task.objective(outcome.design) + outcome.risk,
        constraints=pd.DataFrame(figures, index=targets.index),
        evaluations=task.responses.evaluations + task.objective.evaluations,
        converged=bool(outcome.converged),
        message=message,
        history=pd.DataFrame(outcome.history),
        points=task.responses.points() if outcome.points is None else outcome.points,
        optima=task.optima,
    )
