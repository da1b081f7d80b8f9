"""Scales on which an engineering response is closer to linear.

A margin such as 1 − 6 P L / (b h² R) is a constant minus a product of powers. The logarithm of its
distance from that constant is exactly linear in the logarithms of the inputs.
"""

from typing import NamedTuple

import numpy as np

from rbdo_core.results import Array


class Box(NamedTuple):
    """The x that a surrogate covers, and how near to the data, in their range, a pole may come."""

    low: Array
    high: Array
    least_gap: float = 1e-5  # over a box of designs, a stress may vary by so large a factor


class InputScale:
    """Takes a box onto the unit cube; if `logarithmic`, by the logarithm of each positive input."""

    def __init__(self, low: Array, high: Array, logarithmic: bool):
        self.floor = np.where(logarithmic & (low > 0), low / 2, np.inf)
        self.origin = stretched(low, self.floor)[0]
        self.width = stretched(high, self.floor)[0] - self.origin

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The scaled points, and the slope of each entry."""
        x, slopes = stretched(x, self.floor)
        return (x - self.origin) / self.width, slopes / self.width


def stretched(x: Array, floor: Array) -> tuple[Array, Array]:
    """The logarithm of each input that has a finite `floor`, the others as they are; and slopes.

    Sampling strays outside the box, so below the floor the logarithm goes on as its tangent.
    """
    is_logged = floor < np.inf
    if not is_logged.any():
        return x, np.ones(x.shape[-1])
    contact = np.where(is_logged, np.maximum(x, floor), 1.0)
    return np.log(contact) + (x - is_logged * contact) / contact, 1 / contact


def warp(y: Array, bend: Array | float) -> Array:
    """log(1 + bend y) / bend. It keeps the sign of y, and so the boundary of failure."""
    return np.where(bend == 0, y, np.log1p(bend * y) / np.where(bend == 0, 1, bend))


def unwarp(h: Array, bend: float) -> Array:
    return np.expm1(np.minimum(bend * h, 500)) / bend if bend else h
