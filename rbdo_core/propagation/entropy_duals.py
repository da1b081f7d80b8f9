"""The multipliers of a maximum-entropy density, by Newton's method on a convex dual.

Γ(λ) = log ∫ exp(−Σ λₖ tᵏ) dt + Σ λₖ μₖ,  k ≥ 1   (Kang & Kwak, eqs. 3 and 5)
Δ(λ) =     ∫ exp(−Σ λₖ tᵏ) dt + Σ λₖ μₖ,  k ≥ 0   (eqs. 4 and 6, with their 1 taken into λ₀)

The gradient of each is the wanted moments less the present ones.
"""

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy.linalg import cho_solve
from scipy.special import logsumexp

from rbdo_core.results import Array

DUALS = ("gamma", "delta")


def minimise_dual(
    dual: str, start: Array, wanted: Array, nodes: Array, weights: Array
) -> tuple[Array, int] | None:
    """The multipliers and the number of steps; None if the moments were not reached.

    Γ is Δ with λ₀ always at its best, which makes the mass 1. Newton's step for Δ is then the
    step for Γ, so the two differ only in whether each trial is normalised.
    """
    powers, log_weights = polyvander(nodes, len(wanted) - 1), np.log(weights)

    def trial(multipliers: Array) -> tuple[Array, Array, float]:
        logs = log_weights - powers @ multipliers
        if dual == "gamma":
            excess = logsumexp(logs)
            multipliers, logs = multipliers + excess * np.eye(len(wanted))[0], logs - excess
        with np.errstate(over="ignore"):
            masses = np.exp(logs)
            return multipliers, masses, masses.sum() + multipliers @ wanted

    multipliers, masses, value = trial(start)
    for steps in range(300):
        if not np.isfinite(value):
            return None
        gradient = wanted - masses @ powers
        if (abs(gradient) < 1e-10 * (masses @ abs(powers))).all():
            return multipliers, steps
        step = -solve_moment_matrix(powers, masses, gradient)
        rounding = 1e-14 * (abs(multipliers) @ abs(wanted) + 1)
        for length in 0.5 ** np.arange(
            60
        ):  # a full step can overshoot by far: go back until it pays
            moved = trial(multipliers + length * step)
            if moved[2] <= value + 1e-4 * length * gradient @ step + rounding:
                break
        else:
            return None
        multipliers, masses, value = moved
    return None


def solve_moment_matrix(powers: Array, masses: Array, right: Array) -> Array:
    """A⁻¹·right for Aᵢⱼ = E[tⁱ⁺ʲ] (eq. 9). Factoring its square root spares half the digits."""
    root = np.linalg.qr(np.sqrt(masses)[:, None] * powers, mode="r")
    return cho_solve((root, False), right, check_finite=False)
