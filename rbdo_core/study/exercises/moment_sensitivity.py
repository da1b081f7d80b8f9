"""Self-checks for the exercises on Huh & Kwak (2010)."""

from typing import Any

import numpy as np

from rbdo_core.study.exercises.marking import call, expect, normal_rule

_Z, WEIGHTS = normal_rule(7)
MEAN, STD = 2.0, 0.5
VALUES, SCORES = (MEAN + STD * _Z) ** 2, _Z / STD  # g = x², whose moments are known exactly


def holding_cov(answer: Any) -> str:
    def std_of_g(mean: float, cov: float) -> float:
        """A lognormal variable has E[xᵏ] = meanᵏ (1 + cov²)^(k(k − 1)/2)."""
        spread1, spread2 = 1 + cov**2, 1 + (0.4 / 2.5) ** 2
        return float(mean**2 * 2.5 / 20 * np.sqrt(spread1**6 * spread2 - spread1**2))

    expect(
        answer,
        std_of_g(4, 0.125) * 2 / 4,
        "Read the row x1 and the column std, with x1 still having a deviation of 0.5 at its mean.",
        (
            (std_of_g(4.001, 0.5 / 4.001) - std_of_g(3.999, 0.5 / 3.999)) / 0.002,
            "That still holds the standard deviation of x1 fixed.",
        ),
        rtol=0.01,
    )
    return "The law at this design is the same, yet the derivative is not. Say what is held."


def score(function: Any) -> str:
    x = np.array([1.0, 2.5, 4.0])
    right = (x - MEAN) / STD**2
    expect(
        call(function, x, MEAN, STD),
        right,
        "Take the logarithm of the density first, then differentiate it by the mean.",
        (-right, "That is the derivative by x. We want it by the mean."),
        (right * STD, "Check the units: a score is per unit of x."),
    )
    return "This is the paper's eq. 8. It knows nothing of g."


def mean_sensitivity(function: Any) -> str:
    expect(
        call(function, VALUES, SCORES, WEIGHTS),
        2 * MEAN,
        "It should be an expectation, by the quadrature rule, of a product.",
        (WEIGHTS @ VALUES, "That is the mean itself. The scores play no part."),
        (VALUES @ SCORES, "The weights are missing."),
        (np.mean(VALUES * SCORES), "The nodes are not equally likely. Use the weights."),
    )
    return "The values that gave the mean have given its derivative too."


def third_moment_sensitivity(function: Any) -> str:
    right = 48 * MEAN * STD**4  # the third central moment of x² is 24 μ² σ⁴ + 8 σ⁶
    moving_centre = 3 * (4 * MEAN**2 * STD**2 + 2 * STD**4) * 2 * MEAN
    expect(
        call(function, VALUES, SCORES, WEIGHTS),
        right,
        "Both the density and the centre, the mean of g, move. Is each term there?",
        (right + moving_centre, "The mean of g moves too, and that term is missing."),
        (right + 2 * moving_centre, "That is eq. 6 as printed. Go through the chain rule again."),
    )
    return "You have found the sign that eqs. 5 to 7 lack in the text we have."


def double_count(by_shift: Any, by_scale: Any) -> str:
    expect(by_shift, 1, "For `by_shift`: how far does the mean of x move when a does?", rtol=0.01)
    expect(
        by_scale,
        1,
        "For `by_scale`: integrate x·H·φ from a upwards, then apply the factor.",
        (
            np.sqrt(np.pi / 2),
            "`by_scale` lacks its factor, which turns a change of s into one of the mean.",
        ),
        rtol=0.01,
    )
    return "Each term alone is the whole derivative, so eq. 15 counts it twice."


EXERCISES = [holding_cov, score, mean_sensitivity, third_moment_sensitivity, double_count]
