"""Scales on which an engineering response is closer to linear.

A margin such as 1 − 6 P L / (b h² R) is a constant minus a product of powers. The logarithm of its
distance from that constant is exactly linear in the logarithms of the inputs.
"""

import numpy as np

from rbdo_core.results import Array


class InputScale:
    """Takes a box onto the unit cube; if `logarithmic`, by the logarithm of each positive input."""

    def __init__(self, low: Array, high: Array, logarithmic: bool):
        self.logged = logarithmic & (low > 0)
        # Sampling strays outside the box. Below this the logarithm goes on as its tangent.
        self._floor = np.where(self.logged, low / 2, np.inf)
        self._origin = self._stretched(low)[0]
        self._width = self._stretched(high)[0] - self._origin

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The scaled points, and the slope of each entry."""
        stretched, slopes = self._stretched(x)
        return (stretched - self._origin) / self._width, slopes / self._width

    def _stretched(self, x: Array) -> tuple[Array, Array]:
        if not self.logged.any():
            return x, np.ones(x.shape[-1])
        contact = np.where(self.logged, np.maximum(x, self._floor), 1.0)
        return np.log(contact) + (x - self.logged * contact) / contact, 1 / contact


def warp(y: Array, bend: Array | float) -> Array:
    """log(1 + bend y) / bend. It keeps the sign of y, and so the boundary of failure."""
    return np.where(bend == 0, y, np.log1p(bend * y) / np.where(bend == 0, 1, bend))


def unwarp(h: Array, bend: float) -> Array:
    return np.expm1(np.minimum(bend * h, 500)) / bend if bend else h
