"""Cumulants, in which the methods report: those of independent terms simply add."""

from collections.abc import Callable, Iterable
from math import comb
from typing import NamedTuple

import numpy as np

from rbdo_core.results import Array


class Sloped(NamedTuple):
    """Figures of order 1, 2, … (rows) for each response (columns), and their derivatives."""

    values: Array
    slopes: Array  # one such table for the mean of each variable

    def through(self, formula: Callable[[Array], Array]) -> "Sloped":
        """The chain rule by a complex step: Im f(x + iεv) / ε is f'(x)·v to every digit."""
        step = 1e-20 / np.fmax(abs(self.slopes).max(axis=1, keepdims=True), 1e-200)
        with np.errstate(invalid="ignore"):
            moved = np.moveaxis(self.values + 1j * step * self.slopes, 1, 0)
            return Sloped(formula(self.values), np.moveaxis(formula(moved).imag, 0, 1) / step)


def weighted_moments(
    y: Array, weights: Array, moves: Iterable[tuple[Array, Array | float]], order: int
) -> Sloped:
    """E[yᵏ] over weighted points, and its derivatives (Huh & Kwak 2010, eqs. 4 to 7 and 23).

    Each move gives the rates at which log(weights) and y change with one variable's mean.
    """
    powers = np.ones((order + 1, *y.shape))
    for k in range(order):
        powers[k + 1] = powers[k] * y
    exponents = np.arange(1, order + 1)[:, None]
    slopes = [
        (weights * score) @ powers[1:] + exponents * (weights @ (powers[:-1] * rate))
        for score, rate in moves
    ]
    return Sloped(weights @ powers[1:], np.reshape(slopes, (len(slopes), order, y.shape[1])))


def weighted_cumulants(
    values: Array, weights: Array, moves: Iterable[tuple[Array, Array | float]], order: int
) -> Sloped:
    mean = weights @ values
    cumulants = weighted_moments(values - mean, weights, moves, order).through(to_cumulants)
    cumulants.values[0] += mean
    return cumulants


def to_cumulants(moments: Array) -> Array:
    cumulants: list[Array] = []
    for n, moment in enumerate(moments):
        cumulants.append(moment - _lower_terms(n, cumulants, moments))
    return np.array(cumulants)


def to_statistics(cumulants: Array) -> Array:
    """The mean, the standard deviation, and the standardised moments from the third on."""
    std = np.sqrt(cumulants[1])
    standard = [0 * std, *(cumulant / std**n for n, cumulant in enumerate(cumulants[1:], 2))]
    moments: list[Array] = []
    for n, cumulant in enumerate(standard):
        moments.append(cumulant + _lower_terms(n, standard, moments))
    return np.array([cumulants[0], std, *moments[2:]])


def _lower_terms(n: int, cumulants: Array | list[Array], moments: Array | list[Array]) -> Array:
    """What the moment of order n + 1 has beyond the cumulant of that order."""
    return sum((comb(n, j) * cumulants[j] * moments[n - 1 - j] for j in range(n)), np.array(0))
