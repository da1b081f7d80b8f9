"""The cheapest design that meets its reliability targets, by any of the schemes."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from typing import Any

import pandas as pd

from rbdo_core.errors import InputError, check_choice, check_count, warn_unconverged
from rbdo_core.inputs.problem import Problem
from rbdo_core.optimization.calibrate import calibrated
from rbdo_core.optimization.task import Outcome, Task
from rbdo_core.results import Result

SCHEMES = {
    "auto": "auto",
    "deterministic": "deterministic",
    "ria": "ria",
    "pma": "pma",
    "sora": "sora",
    "pearson": "moment_based",
    "maxent": "moment_based",
    "ffd": "boundary_sampling",
    "olhd": "boundary_sampling",
    "cbs": "boundary_sampling",
    "ibs": "boundary_sampling",
    "ecbs": "boundary_sampling",
    "adaptive": "adaptive",
}


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Result):
    """If not `converged`, `design` is where the search stopped and must not be relied on."""

    method: str
    design: pd.Series
    objective: float
    constraints: pd.DataFrame
    evaluations: int
    converged: bool
    message: str
    history: pd.DataFrame = field(repr=False)
    points: pd.DataFrame = field(repr=False)


def solve(
    problem: Problem, method: str = "auto", seed: int = 0, calibrate: bool = False, **options: Any
) -> Solution:
    """Find the cheapest design whose constraints each meet their target."""
    if not isinstance(problem, Problem):
        raise InputError(f"solve needs a Problem, not a {type(problem).__name__}.")
    check_choice("method", method, SCHEMES)
    scheme: Callable[..., Outcome] = getattr(
        import_module(f"rbdo_core.optimization.{SCHEMES[method]}"), method
    )
    for name in options:
        check_choice(f"option of {method!r}:", name, list(inspect.signature(scheme).parameters)[1:])
    task = Task(problem, check_count("seed", seed, least=0))
    if (
        calibrate and method == "deterministic"
    ):  # it has no targets to correct until it is given some
        from rbdo_core.optimization.auto import auto as scheme
    run = partial(scheme, **options)
    outcome = calibrated(task, run) if calibrate else run(task)
    message = outcome.message + task.responses.remark()
    if not outcome.converged:
        warn_unconverged(f"{method!r} did not converge. {message}")
    figures = {"target_beta": task.betas - task.shift} | outcome.figures
    return Solution(
        method=method,
        design=pd.Series(outcome.design, index=task.names),
        objective=task.objective(outcome.design),
        constraints=pd.DataFrame(figures, index=task.responses.names),
        evaluations=task.responses.evaluations + task.objective.evaluations,
        converged=bool(outcome.converged),
        message=message,
        history=pd.DataFrame(outcome.history),
        points=task.responses.points() if outcome.points is None else outcome.points,
    )
