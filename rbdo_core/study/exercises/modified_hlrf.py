"""Self-checks for the exercises on Jung & Lee (2001)."""

import warnings
from typing import Any

import numpy as np
from numpy.linalg import norm

from rbdo_core.errors import ConvergenceWarning
from rbdo_core.inputs.laws import Normal
from rbdo_core.reliability.inverse_form import inverse_form
from rbdo_core.study.exercises.marking import call, expect, numbers, require
from rbdo_core.study.ledger.account import Ledger


def last_calm_beta(answer: Any) -> str:
    beta = float(numbers(answer))
    require(0 < beta < 3 and np.isclose(beta, round(beta, 1)), "Choose among 0.1, 0.2, … 2.9.")
    require(_settles(beta), "Plain HL-RF does not converge at that β. Look at `converged`.")
    require(not _settles(beta + 0.1), "It converges there, but also at a larger β.")
    return "On a larger circle, each step overshoots by about as much as it corrects, or more."


def hlrf_step(step: Any) -> str:
    for gradient, beta in [(np.array([3.0, -4.0]), 2.0), (np.array([0.1, 0.2, -0.7]), 3.5)]:
        down = -gradient / norm(gradient)
        expect(
            call(step, gradient, beta),
            beta * down,
            "The point should be at distance β from the origin, on the line of the gradient.",
            (-beta * down, "That is where g is highest. We want the worst case."),
            (
                -beta * gradient,
                "The direction is right, but the length of the gradient is left in.",
            ),
            (down, "The direction is right, but β plays no part."),
        )
    return "For a plane this one step is exact."


def alarm(oscillates: Any) -> str:
    for points, turns_back, description in [
        ([[1, 0], [2, 1], [3, 1]], False, "keeps going forward"),
        ([[5, 1], [5, 4], [5, 2]], True, "goes up and comes back down"),
        ([[-1, 1], [1, -0.5], [2, -1]], False, "passes the origin without turning"),
        ([[1, 1], [4, 2], [2, 3]], True, "turns back along one axis only"),
    ]:
        said = numbers(call(oscillates, *np.array(points, dtype=float)))
        require(said in (0, 1), "Return True or False, not ξ itself.")
        require(said == turns_back, f"You return {bool(said)} for a path that {description}.")
    return "The alarm costs no evaluation of g."


def arc_search(least_between: Any) -> str:
    for radius, valley in [(2.0, 0.5), (3.0, 1.1)]:
        u, v, lowest = (radius * np.array([np.cos(a), np.sin(a)]) for a in (0.1, 1.5, valley))
        point = numbers(call(least_between, lambda w, lowest=lowest: -lowest @ w, u, v), (2,))
        require(np.isclose(norm(point), radius, rtol=1e-3), "Your point is not on the circle.")
        require(
            norm(point - lowest) < 0.05, "Your point is on the circle, but g is lower elsewhere."
        )
    return "You now have every part of the modified search."


def true_mean(answer: Any) -> str:
    mean = numbers(answer, (2,))
    points = Ledger("modified_hlrf").printed("table1").loc[["sqp", "modified"], ["x1", "x2"]]
    distances = norm(points - mean, axis=1) / 5
    require(
        np.allclose(distances, 2.22, atol=0.002) and np.ptp(distances) < 3e-4,
        f"From there the points are {distances[0]:.4f} and {distances[1]:.4f} deviations away.",
    )
    require(sum(mean**3) > 18, "Two centres fit. At this one the cubic has already failed.")
    return "So (10.9, 9) looks like (10, 9.9) with its comma and its point exchanged."


def _settles(beta: float) -> bool:
    inputs = {"x1": Normal(10, std=5), "x2": Normal(9.9, std=5)}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return inverse_form(lambda x1, x2: x1**3 + x2**3 - 18, inputs, beta, "hlrf").converged


EXERCISES = [last_calm_beta, hlrf_step, alarm, arc_search, true_mean]
