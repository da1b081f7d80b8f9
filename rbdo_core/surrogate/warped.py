"""Kriging from very few points, on the scales of input and output that the data favour.

Three things make up for the lack of data: a linear trend, a weak prior on θ, and the restricted
likelihood, which allows for the points that the trend uses up.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, stdtrit

from rbdo_core.results import Array
from rbdo_core.surrogate.kriging import Kriging, merged
from rbdo_core.surrogate.likelihood import LOG_THETA, ROUNDING, Process
from rbdo_core.surrogate.scales import InputScale, unwarp, warp

LOG_THETA_SPREAD = 2.5  # of the prior, about θ = 1: a correlation length of the whole box
LOG_NUGGET = (np.log(1e-14), np.log(1e-3))  # it absorbs a simulator's rounding
GAPS = np.geomspace(1e-5, 10, 25)  # from the data to the warp's pole, in ranges of the data
# What the misfit must gain to justify a warp, and each factor of e in the nugget.
PRICE_OF_BEND, PRICE_OF_NUGGET = 4.0, 0.2


class _Fit(NamedTuple):
    misfit: float
    logs: Array  # of each θ, then of the nugget
    bend: float


class WarpedKriging:
    """Predicts `warp(y)`, which has the sign of y and equals it near zero.

    x has a column for every variable, of which only `inputs` are used. `previous` is the model of
    the same response before the last points came, whose θ is a good start.
    """

    def __init__(
        self,
        x: Array,
        y: Array,
        box: tuple[Array, Array],
        inputs: Array,
        previous: "WarpedKriging | None" = None,
    ):
        self.inputs, self.count = inputs, len(y)
        low, high = (box[0][inputs], box[1][inputs])
        logs_or_not = [False, True] if (low > 0).any() else [False]
        scales = [InputScale(low, high, logarithmic) for logarithmic in logs_or_not]
        data = [_Data(scale(x[:, inputs])[0], y) for scale in scales]
        self._surprise: float = 1.0 if previous is None else previous._surprise_at(x[-1:], y[-1:])
        if previous is None or len(y) < 20 or len(y) % 4 == 0 or self._surprise > 2:
            starts = previous._fits if previous else [None] * len(data)
            self._fits: list[_Fit] = [d.fit(s) for d, s in zip(data, starts, strict=True)]
        else:  # one more point, well predicted, changes little
            self._fits = [d.refit(fit) for d, fit in zip(data, previous._fits, strict=True)]
        chosen = int(np.argmin([fit.misfit for fit in self._fits]))
        (_, logs, self._bend), used, self._scale = self._fits[chosen], data[chosen], scales[chosen]
        self._kriging = Kriging(
            used.x,
            warp(used.y, self._bend),
            trend="linear",
            theta=np.exp(logs[:-1]),
            _nugget=np.exp(logs[-1]),
        )
        # With few points to spare σ is itself uncertain, and the bend and θ have each used one.
        spare = max(used.spare - 1 - bool(self._bend), 2)
        widening = np.sqrt(len(used.y) / spare) * stdtrit(spare, ndtr(2)) / 2
        self._caution = widening * self._surprise
        self.is_exact = self._fits[chosen].misfit == -np.inf

    def _surprise_at(self, x: Array, y: Array) -> float:
        """By what factor σ should be widened, after this model's error at a new point."""
        mean, std = self.predict(x)
        error = abs(warp(y, self._bend) - mean) if self._bend * y[0] > -1 else np.inf
        sigmas = float((error / (std / self._surprise + 1e-100))[0])
        return min(max(1, sigmas / 1.5, self._surprise / 2), 4)

    def predict(self, points: Array) -> tuple[Array, Array]:
        mean, std = self._kriging.predict(self._scale(points[:, self.inputs])[0])
        return mean, self._caution * std

    def unwarp(self, values: Array) -> Array:
        return unwarp(values, self._bend)

    def std_of_change(self, origin: Array, points: Array) -> Array:
        scaled, _ = self._scale(np.vstack([origin, points])[:, self.inputs])
        return self._caution * self._kriging._std_of_change(scaled[0], scaled[1:])

    def _mean_and_gradient(self, points: Array) -> tuple[Array, Array]:
        scaled, slopes = self._scale(points[:, self.inputs])
        mean, by_scaled = self._kriging._mean_and_gradient(scaled)
        gradient = np.zeros(points.shape)
        gradient[:, self.inputs] = by_scaled * slopes
        return mean, gradient


class _Data:
    """One response on one scale of the inputs. A misfit is −2 log(likelihood × prior)."""

    def __init__(self, x: Array, y: Array):
        self.x, self.y, _ = merged(x, y)
        self.basis = np.column_stack([np.ones(len(self.y)), self.x - 0.5])
        self.spare = len(self.y) - self.basis.shape[1]
        self._basis_volume = np.linalg.slogdet(self.basis.T @ self.basis)[1]
        self._ends = min(self.y.min(), 0), max(self.y.max(), 0)

    def fit(self, previous: _Fit | None) -> _Fit:
        count = self.x.shape[1]
        starts = [np.r_[np.full(count, log_theta), LOG_NUGGET[0]] for log_theta in (-3, 0, 2.5)]
        if self._is_plane():
            return _Fit(-np.inf, starts[1], 0.0)
        if previous:
            starts += [previous.logs, np.r_[previous.logs[:-1], np.log(1e-9)]]
        _, logs, bend = min(map(self._best_bend, starts), key=lambda fit: fit.misfit)
        found = minimize(
            self._with_gradient,
            logs,
            args=(self._warped(np.array([bend]))[:, 0],),
            jac=True,
            bounds=[LOG_THETA] * count + [LOG_NUGGET],
            options={"ftol": 1e-4, "gtol": 0.05, "maxls": 5, "maxfun": 25},
        )
        return self._best_bend(found.x, zooms=4)

    def refit(self, previous: _Fit) -> _Fit:
        """With θ as it was."""
        if self._is_plane():
            return previous._replace(misfit=-np.inf, bend=0.0)
        return self._best_bend(previous.logs, zooms=4)

    def _is_plane(self) -> bool:
        rest = self.y - self.basis @ np.linalg.lstsq(self.basis, self.y)[0]
        return bool(abs(rest).max() <= 1e-12 * abs(self.y).max())

    def _best_bend(self, logs: Array, zooms: int = 1) -> _Fit:
        """One factorisation serves every bend, so try many, and then more between the best."""
        process, (low, high) = self._process(logs), self._ends
        gaps, ratio = np.r_[GAPS, -GAPS], GAPS[1] / GAPS[0]
        for _ in range(zooms + 1):
            bends = -1 / (np.where(gaps > 0, high, low) + gaps * (high - low))
            misfits = self._misfit(process, logs, self._warped(np.r_[bends, 0]))
            best = misfits[:-1].argmin()
            gaps, ratio = gaps[best] * ratio ** np.linspace(-1, 1, 11), ratio**0.2
        bent, straight = misfits[best] + PRICE_OF_BEND, misfits[-1]
        return _Fit(bent, logs, bends[best]) if bent < straight else _Fit(straight, logs, 0.0)

    def _warped(self, bends: Array) -> Array:
        """A column for each bend, over its mean slope, so that they compare (Box and Cox 1964).

        The steepest point is left out of the mean: with it, a pole on a datum would always win.
        """
        log_slopes = -np.log1p(self.y[:, None] * bends)
        mean = (log_slopes.sum(0) - log_slopes.max(0)) / (len(self.y) - 1)
        return warp(self.y[:, None], bends) / np.exp(mean) / np.ptp(self.y)

    def _process(self, logs: Array) -> Process:
        return Process(self.x, self.basis, np.exp(logs[:-1]), np.exp(logs[-1]))

    def _misfit(self, process: Process, logs: Array, y: Array) -> Array:
        squares = (process.residuals(y) ** 2).sum(0) + ROUNDING**2
        trend = 2 * np.log(abs(process.trend_factor.diagonal())).sum() - self._basis_volume
        unusual = logs[:-1] / LOG_THETA_SPREAD
        prior = unusual @ unusual + PRICE_OF_NUGGET * logs[-1]
        return self.spare * np.log(squares) + process.log_determinant + trend + prior

    def _with_gradient(self, logs: Array, y: Array) -> tuple[float, Array]:
        process = self._process(logs)
        contrasts = process.contrasts()
        residuals = contrasts @ y
        weights = contrasts.T @ residuals / np.sqrt(residuals @ residuals + ROUNDING**2)
        by_matrix = contrasts.T @ contrasts - self.spare * np.outer(weights, weights)
        prior = 2 * logs[:-1] / LOG_THETA_SPREAD**2
        by_nugget = process.nugget * by_matrix.trace() + PRICE_OF_NUGGET
        gradient = np.append(process.by_log_theta(by_matrix) + prior, by_nugget)
        return float(self._misfit(process, logs, y)), gradient
