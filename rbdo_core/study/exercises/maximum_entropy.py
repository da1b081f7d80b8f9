"""Self-checks for the exercises on Kang & Kwak."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from rbdo_core.propagation.maximum_entropy import maximum_entropy
from rbdo_core.study.exercises.marking import call, expect, normal_rule
from rbdo_core.study.ledger.account import Ledger

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(60)
GRID = 6 * _NODES, 6 * _WEIGHTS


def more_moments(answer: Any) -> str:
    z, weights = normal_rule(9)
    g = np.outer((4 + 0.5 * z) ** 2, 2.5 + 0.4 * z) / 20 - 1
    raw = [weights @ g**k @ weights for k in range(1, 7)]
    support = raw[0] + 6 * np.sqrt(raw[1] - raw[0] ** 2) * np.array([-1, 1])
    pf = {count: maximum_entropy(raw[:count], support).cdf(0) for count in (2, 4, 5, 6)}
    expect(
        answer,
        pf[6],
        "Fit six raw moments, on six standard deviations either side of the mean.",
        (1 - pf[6], "That is the probability of being safe."),
        (100 * pf[6], "Give a fraction, not a percentage."),
        *((pf[count], f"That is what {count} moments give.") for count in (2, 4, 5)),
        rtol=3e-3,
    )
    return "Two moments give a normal law, which is far too cautious for this skewed response."


def density(function: Any) -> str:
    t, multipliers = np.linspace(-2, 2, 5), np.array([0.9, -0.2, 0.5, 0.1])
    exponent = np.polyval(multipliers[::-1], t)
    expect(
        call(function, multipliers, t),
        np.exp(-exponent),
        "The exponent should be a polynomial in t, with one term for each multiplier.",
        (np.exp(exponent), "A positive λ₂ should make the density fall away from 0."),
        (np.exp(-np.polyval(multipliers, t)), "Your powers run the wrong way. λ₀ is the constant."),
        (np.exp(multipliers[0] - exponent), "λ₀ is missing. It makes the total probability 1."),
    )
    return "With three multipliers this is a normal density. Each further one bends it."


def newton(step: Any) -> str:
    (t, weights), target = GRID, np.array([1, 0.1, 1.2])
    multipliers, powers = np.array([1.0, 0.1, 0.6]), np.vander(t, 3, increasing=True)
    matrix = powers.T * weights * np.exp(-powers @ multipliers) @ powers
    change = np.linalg.solve(matrix, matrix[0] - target)
    expect(
        call(step, multipliers, target, t, weights),
        multipliers + change,
        "Check the matrix: entry (i, j) is the moment of order i + j of the present density.",
        (multipliers - change, "The step is backwards. Raising a multiplier lowers its moment."),
        (change, "That is the change. Return the new multipliers."),
        (multipliers + matrix[0] - target, "That is a gradient step. Newton's uses the matrix."),
    )
    return "The matrix is positive definite, so there is at most one solution."


def beyond_chance(answer: Any) -> str:
    target, printed = 0.02275, Ledger("maximum_entropy").printed("table2/maxent_4/pf_g2")
    errors = (target - printed) / np.sqrt(target * (1 - target) / 1e6)
    expect(
        answer,
        errors,
        "Divide the gap by the standard error that a million samples have at the target.",
        (-errors, "Give the distance, as a positive number."),
        (errors / 1000, "That is in deviations of one sample. The paper averages a million."),
        (errors * np.sqrt(target / printed), "Take the standard error at the target."),
        rtol=0.03,
    )
    return "That is no accident of sampling. Four moments make this design safer than it need be."


def variance_or_deviation(as_variances: Any, as_deviations: Any) -> str:
    by_variance, by_deviation = _pf(np.sqrt(0.5), np.sqrt(0.4)), _pf(0.5, 0.4)
    for answer, right, other, name in [
        (as_variances, by_variance, by_deviation, "as_variances"),
        (as_deviations, by_deviation, by_variance, "as_deviations"),
    ]:
        expect(
            answer,
            right,
            f"`{name}` is over 8 % off. Mind which way the square root goes, and sample enough.",
            (other, f"`{name}` is what the other reading gives."),
            rtol=0.08,
        )
    return "Only one reading comes near the printed 0.02634: they are standard deviations."


def _pf(std1: float, std2: float) -> float:
    """For a given x1, g1 fails when x2 is below 20 / x1²."""
    z, weights = normal_rule(40)
    return float(weights @ ndtr((20 / (3.974 + std1 * z) ** 2 - 2.470) / std2))


EXERCISES = [more_moments, density, newton, beyond_chance, variance_or_deviation]
