"""What a process predicts once it has seen the values: eqs. 1 and 4 of Kim et al. (2016)."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

from rbdo_core.results import Array
from rbdo_core.surrogate.likelihood import Process, correlation

BLOCK = 2**16  # correlations formed at a time, so that they stay in the processor's cache


class Posterior:
    """On scaled inputs, with no checks. `basis` gives f(x), the terms of the trend."""

    def __init__(self, process: Process, y: Array, basis: Callable[[Array], Array]):
        residuals, explained = process.residuals(y), process.trend_axes.T @ (process.whiten @ y)
        self.process, self.y, self.basis = process, y, basis
        self._trend_inverse = np.linalg.inv(process.trend_factor)
        self.coefficients = self._trend_inverse @ explained  # β
        self.weights = process.whiten.T @ residuals  # R⁻¹ (y − F β)
        self.variance = residuals @ residuals / len(y)  # σ²

    def mean(self, x: Array) -> Array:
        process = self.process
        bumps = [
            correlation(x[rows], process.x, process.theta) @ self.weights
            for rows in self._blocks(x)
        ]
        return self.basis(x) @ self.coefficients + np.concatenate([[], *bumps])

    def predict(self, x: Array) -> tuple[Array, Array]:
        mean, share = np.empty(len(x)), np.empty(len(x))
        for rows in self._blocks(x):
            mean[rows], known, trend = self._terms(x[rows])
            share[rows] = 1 - np.vecdot(known, known) + np.vecdot(trend, trend)
        return mean, np.sqrt(self.variance * share.clip(0))

    def departure(self, x: Array) -> tuple[Array, Array]:
        """The mean less the trend, and its gradient."""
        process = self.process
        terms = correlation(x, process.x, process.theta) * self.weights
        total = terms.sum(1)
        return total, 2 * process.theta * (terms @ process.x - total[:, None] * x)

    def covariance(self, x: Array) -> Array:
        """Of the errors at each pair of points."""
        _, known, trend = self._terms(x)
        prior = correlation(x, x, self.process.theta)
        return self.variance * (prior - known @ known.T + trend @ trend.T)

    def std_of_change(self, x: Array) -> Array:
        """Of the difference between the first point and each other: a shared error cancels."""
        known, trend = (vectors[1:] - vectors[0] for vectors in self._terms(x)[1:])
        prior = -2 * np.expm1(-((x[1:] - x[0]) ** 2) @ self.process.theta)
        share = prior - np.vecdot(known, known) + np.vecdot(trend, trend)
        return np.sqrt(self.variance * share.clip(0))

    def _terms(self, x: Array) -> tuple[Array, Array, Array]:
        """The mean, and the vectors a and b with which eq. 4 is σ² (1 − |a|² + |b|²)."""
        process = self.process
        basis, r = self.basis(x), correlation(x, process.x, process.theta)
        mean = basis @ self.coefficients + r @ self.weights
        known = blas.dtrmm(1.0, process.whiten, r.T, lower=True, overwrite_b=True).T
        return mean, known, known @ process.trend_axes - basis @ self._trend_inverse

    def _blocks(self, x: Array) -> list[slice]:
        step = max(BLOCK // len(self.y), 256)
        return [slice(first, first + step) for first in range(0, len(x), step)]
