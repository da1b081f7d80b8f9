"""Runs of the sampling methods on the problems of Kim et al. (2016), measured as the paper does.

To remake data/boundary_sampling_runs.csv, for all the methods or some:

python -m rbdo_core.study.boundary_runs [METHOD…]
"""

import sys
import warnings
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from rbdo_core import examples
from rbdo_core.errors import ConvergenceWarning, InputError, check_choice
from rbdo_core.optimization.by_kriging.boundary_sampling import SETTLED
from rbdo_core.optimization.solve import Solution, solve
from rbdo_core.optimization.verify import verify
from rbdo_core.problem import statement
from rbdo_core.results import Array
from rbdo_core.study.papers import shipped
from rbdo_core.sweeps.spreadsheet import write_csv
from rbdo_core.sweeps.sweep import sweep

PROBLEMS = {"haupt": examples.haupt(), "choi": examples.choi(), "vessel": examples.vessel()}
METHODS = ["ffd", "olhd", "cbs", "ibs", "ecbs", "adaptive"]
KEYS = ["problem", "method", "seed"]
STORED = shipped("data") / "boundary_sampling_runs.csv"


def runs(
    problems: Sequence[str], methods: Sequence[str], seeds: Iterable[int], jobs: int = 1
) -> pd.DataFrame:
    """A row of `measure` for each problem, method and seed."""
    for name in problems:
        check_choice("problem", name, PROBLEMS)
    for name in methods:
        check_choice("method", name, METHODS)
    chosen = [list(dict.fromkeys(values)) for values in (problems, methods, seeds)]
    if not all(chosen):
        raise InputError("At least one problem, one method and one seed are needed.")
    table = sweep(measure, dict(zip(KEYS, chosen, strict=True)), jobs=jobs)
    for run in table.dropna(subset="error").itertuples():
        raise RuntimeError(f"{run.method} on {run.problem}, seed {run.seed}: {run.error}")
    return table.drop(columns="error")


def stored_runs() -> pd.DataFrame:
    return pd.read_csv(STORED)


def measure(problem: str, method: str, seed: int) -> dict[str, Any]:
    """The run where the paper would have stopped it, and where `solve` did, as `final_…`."""
    found = solved(problem, method, seed)
    points, design = _papers_stop(found)
    final_pf = worst_pf(problem, found.design, seed)
    return {
        "points": points,
        "epsilon": epsilon(problem, design),
        "pf": final_pf if design.equals(found.design) else worst_pf(problem, design, seed),
        "final_points": found.evaluations,
        "final_epsilon": epsilon(problem, found.design),
        "final_pf": final_pf,
        "confirmed": found.converged,
        **design,
    }


def _papers_stop(found: Solution) -> tuple[int, pd.Series]:
    """The paper stops when eq. 10 first holds, and spends no point on confirming the design."""
    if found.method == "adaptive":
        return found.evaluations, found.design
    history = found.history
    settled = history[history.prediction_error <= SETTLED] if len(history) > 1 else history
    stop = settled.iloc[0] if len(settled) else history.iloc[-1]
    return int(stop.evaluations), stop[found.design.index]


@cache
def solved(problem: str, method: str, seed: int) -> Solution:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return solve(PROBLEMS[problem], method, seed)


@cache
def optimum(problem: str) -> pd.Series:
    """FORM's optimum on the true constraints, which owes nothing to kriging."""
    return solve(PROBLEMS[problem]).design


def bounds(problem: str) -> Array:
    """The lower bounds in one row, and the upper in another."""
    return np.transpose([design.bounds for design in statement(PROBLEMS[problem]).designs.values()])


def epsilon(problem: str, designs: Any) -> Any:
    """Eq. 11: the distance from the optimum, in per cent of the diagonal of the bounds."""
    low, high = bounds(problem)
    gaps = np.asarray(designs, dtype=float) - optimum(problem).to_numpy()
    return 100 * np.linalg.norm(gaps, axis=-1) / np.linalg.norm(high - low)


def worst_pf(problem: str, design: pd.Series, seed: int) -> float:
    """The sampled failure probability of the constraint that fails most often."""
    return float(verify(PROBLEMS[problem], design, seed).pf.drop("system").max())


def remake(methods: Sequence[str]) -> None:
    """Store the first twenty seeds of these methods, and keep the rows of the others."""
    table = runs(list(PROBLEMS), methods, range(20), jobs=-1)
    table = pd.concat([table, stored_runs()]) if STORED.exists() else table
    write_csv(table.drop_duplicates(KEYS).sort_values(KEYS).round(7), STORED)


if __name__ == "__main__":
    # Under its own name the module can be imported by the workers, with its caches.
    from rbdo_core.study.boundary_runs import remake as main

    main(sys.argv[1:] or METHODS)
