"""Functions of the design with their gradients, as the outer optimiser takes them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.linalg import norm

from rbdo_core.results import Array

Bounds = tuple[Array, Array]


class Smooth(Protocol):
    """A function of the design with its gradient: a number and a vector, or a vector and rows."""

    def __call__(self, design: Array) -> Any: ...

    def gradient(self, design: Array) -> Array: ...


@dataclass
class WithGradient:
    function: Callable[[Array], Any]
    derivative: Callable[[Array], Array]

    def __call__(self, design: Array) -> Any:
        return self.function(design)

    def gradient(self, design: Array) -> Array:
        return self.derivative(design)


def design_scale(design: Array, bounds: Bounds) -> Array:
    """A large change in each variable: its own size, unless that is small only by being near 0."""
    low, high = bounds
    least = np.select([low * high < 0, low * high == 0], [0.25, 0.02], 1e-4) * (high - low)
    return np.clip(abs(design), least, high - low)


def lengths(gradients: Array, values: Array | float) -> Array:
    """The length of each gradient; where there is none, the size of the value, or else 1."""
    lengths = norm(np.where(np.isfinite(gradients), gradients, 0), axis=-1)
    sizes = np.where(np.isfinite(values), np.abs(values), 0)
    return np.where(lengths > 1e-9 * sizes, lengths, np.where(sizes > 0, sizes, 1.0))
