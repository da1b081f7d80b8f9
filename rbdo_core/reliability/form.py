"""The first-order reliability method: failure is judged by its most probable point."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import ndtr

from rbdo_core.errors import check_choice, check_count, warn_unconverged
from rbdo_core.inputs.nataf import Correlation
from rbdo_core.inputs.variables import Variables
from rbdo_core.reliability.limit_state import LimitState
from rbdo_core.reliability.searches.all_closest import Closest, all_closest
from rbdo_core.reliability.searches.closest import hlrf
from rbdo_core.reliability.searches.common import has_direction, table
from rbdo_core.results import Result
from rbdo_core.simulator.calls import Function


@dataclass(frozen=True, repr=False, eq=False)
class FormResult(Result):
    """`beta` is negative if the medians already fail, and infinite if nothing does.

    `importance` is each variable's share of the scatter of g at `point`. `points` has a row for
    every locally closest point, and `history` one for each step to the nearest.
    """

    beta: float
    pf: float
    point: pd.Series
    importance: pd.Series
    evaluations: int
    converged: bool
    message: str
    points: pd.DataFrame = field(repr=False)
    history: pd.DataFrame = field(repr=False)


def form(
    g: Function,
    variables: Variables,
    *,
    correlation: Correlation = None,
    method: str = "global",
    max_iterations: int = 100,
) -> FormResult:
    """The reliability index β, and pf ≈ Φ(-β) (Jung & Lee 2001, eqs. 7 and 9).

    β is the distance in standard normal space from the origin to the closest point of g = 0.
    `method="hlrf"` is the single classical search, which may fail or stop at another point.
    """
    check_choice("method", method, ["global", "hlrf"])
    max_iterations = check_count("max_iterations", max_iterations)
    state = LimitState.of(g, variables, correlation)
    closest = (all_closest if method == "global" else _classical)(state, max_iterations)
    result = first_order(state, closest)
    if not result.converged:
        warn_unconverged(f"FORM did not converge. {result.message}")
    return result


def _classical(g: LimitState, max_iterations: int) -> Closest:
    g.sign = np.sign(g.at_origin()) or 1.0
    g.detect_rounding()
    search = hlrf(g, max_iterations)
    if search.converged:
        return Closest([search], search.path, True, "HL-RF converged. Nearer points may exist.")
    return Closest([], search.path, False, f"HL-RF stopped because {search.message}.")


def first_order(g: LimitState, closest: Closest) -> FormResult:
    point = importance = pd.Series(np.nan, index=list(g.space.laws))
    beta = g.sign * np.inf if closest.converged else np.nan
    if closest.points:
        u = closest.points[0].u
        beta, point = g.sign * closest.points[0].radius, g.space.point(g.full(u))
        normal = g.full(u if u.any() else g.gradient(u))
        if g.space.factor is not None:  # by variable, and not by the order of the factorisation
            normal = np.linalg.solve(g.space.factor.T, normal)
        if has_direction(normal):
            importance = pd.Series(normal**2 / (normal @ normal), index=point.index)
    return FormResult(
        beta=float(beta),
        pf=float(ndtr(-beta)),
        point=point,
        importance=importance,
        points=table(g, [search.u for search in closest.points]),
        history=table(g, closest.path),
        evaluations=g.responses.evaluations,
        converged=closest.converged,
        message=closest.message + g.responses.remark(),
    )
