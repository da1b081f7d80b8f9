"""The θ, nugget and bend with which a warped kriging explains its points best.

Three things make up for the lack of data: a linear trend, a weak prior on θ, and the restricted
likelihood, which allows for the points that the trend uses up.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from rbdo_core.results import Array
from rbdo_core.surrogate.kriging import merged
from rbdo_core.surrogate.likelihood import LOG_THETA, ROUNDING, Process
from rbdo_core.surrogate.scales import warp

# The prior is about θ = 1, a correlation length of the whole box. Beyond FEW_INPUTS they share
# that between them, or no two points would correlate.
LOG_THETA_SPREAD = 2.5
FEW_INPUTS = 4
FIRST_LOG_THETAS = (-3, 0, 2.5)  # about the prior's: nearly a polynomial, ordinary, and wavy
# The nugget is the noise's variance over the process's. A little absorbs a simulator's rounding.
# More would explain away real ripples, and is allowed only where noise has been measured.
LEAST_NUGGET, ROUNDING_NUGGET, NOISE_NUGGET = 1e-14, 1e-3, 1.0
GAPS = np.geomspace(1e-5, 10, 25)  # from the data to the warp's pole, in ranges of the data
MOST_ZOOMS = 14  # each narrows the gap fivefold; the last finds a product of powers to rounding
# What the misfit must gain to justify a warp, and each factor of e in the nugget.
PRICE_OF_BEND, PRICE_OF_NUGGET = 4.0, 0.2
EXACT = 1e-9  # of the range of y: a plane that misses by less is the response itself


class Tuning(NamedTuple):
    misfit: float  # −2 log(likelihood × prior); −∞ if the warped response is a plane
    logs: Array  # of each θ, then of the nugget
    bend: float


def plane(x: Array) -> Array:
    """The terms of a linear trend in the unit cube."""
    return np.column_stack([np.ones(len(x)), x - 0.5])


class Tuner:
    """One response on one scale of the inputs."""

    def __init__(self, x: Array, y: Array, is_noisy: bool):
        self.x, self.y, _ = merged(x, y)
        self.basis = plane(self.x)
        self.spare = len(self.y) - self.basis.shape[1]
        self._basis_volume = np.linalg.slogdet(self.basis.T @ self.basis)[1]
        self._ends = min(self.y.min(), 0), max(self.y.max(), 0)
        self._is_noisy = is_noisy
        self._usual = np.log(min(1, FEW_INPUTS / x.shape[1]))

    def tuned(self, previous: Tuning | None) -> Tuning:
        count = self.x.shape[1]
        thetas = [np.full(count, self._usual + log_theta) for log_theta in FIRST_LOG_THETAS]
        nugget = np.log(ROUNDING_NUGGET if self._is_noisy else LEAST_NUGGET)
        starts = [np.r_[theta, nugget] for theta in thetas]
        if self._is_plane(0.0):
            return Tuning(-np.inf, starts[1], 0.0)
        if previous:  # the misfit is flat in a tiny nugget, so try one halfway up as well
            halfway = (
                np.log(ROUNDING_NUGGET) / 2
                + np.log(NOISE_NUGGET if self._is_noisy else LEAST_NUGGET) / 2
            )
            starts += [previous.logs, np.r_[previous.logs[:-1], halfway]]
        _, logs, bend = min(
            (self._bent(self.process(logs), logs, 1) for logs in starts),
            key=lambda tuning: tuning.misfit,
        )
        nuggets = np.log([LEAST_NUGGET, NOISE_NUGGET if self._is_noisy else ROUNDING_NUGGET])
        found = minimize(
            self._with_gradient,
            logs,
            args=(self._warped(np.array([bend]))[:, 0],),
            jac=True,
            bounds=[LOG_THETA] * count + [tuple(nuggets)],
            options={"ftol": 1e-4, "gtol": 0.05, "maxls": 5, "maxfun": 25},  # roughly will do
        )
        return self.rebent(found.x)[0]

    def rebent(self, logs: Array) -> tuple[Tuning, Process]:
        """The best bend, with θ and the nugget as they are."""
        process = self.process(logs)
        if self._is_plane(0.0):
            return Tuning(-np.inf, logs, 0.0), process
        tuning = self._bent(process, logs, MOST_ZOOMS)
        if tuning.bend and self._is_plane(tuning.bend):
            tuning = tuning._replace(misfit=-np.inf)
        return tuning, process

    def process(self, logs: Array) -> Process:
        return Process(self.x, self.basis, np.exp(logs[:-1]), np.exp(logs[-1]))

    def _is_plane(self, bend: float) -> bool:
        y = warp(self.y, bend)
        rest = y - self.basis @ np.linalg.lstsq(self.basis, y)[0]
        return bool(abs(rest).max() <= EXACT * np.ptp(y) + 1e3 * ROUNDING * abs(y).max())

    def _bent(self, process: Process, logs: Array, zooms: int) -> Tuning:
        """One factorisation serves every bend, so try many, and then more between the best."""
        low, high = self._ends
        gaps, ratio = np.r_[GAPS, -GAPS], GAPS[1] / GAPS[0]
        for _ in range(zooms + 1):
            bends = -1 / (np.where(gaps > 0, high, low) + gaps * (high - low))
            misfits = self._misfit(process, logs, self._warped(np.append(bends, 0)))
            best = misfits[:-1].argmin()
            if np.ptp(misfits[:-1]) < PRICE_OF_NUGGET:  # nothing is left to gain
                break
            gaps, ratio = gaps[best] * ratio ** np.linspace(-1, 1, 11), ratio**0.2
        bent, straight = misfits[best] + PRICE_OF_BEND, misfits[-1]
        return Tuning(bent, logs, bends[best]) if bent < straight else Tuning(straight, logs, 0.0)

    def _warped(self, bends: Array) -> Array:
        """A column for each bend, over its mean slope, so that they compare (Box and Cox 1964).

        The steepest point is left out of the mean: with it, a pole on a datum would always win.
        """
        log_slopes = -np.log1p(self.y[:, None] * bends)
        mean = (log_slopes.sum(0) - log_slopes.max(0)) / (len(self.y) - 1)
        return warp(self.y[:, None], bends) / np.exp(mean) / np.ptp(self.y)

    def _misfit(self, process: Process, logs: Array, y: Array) -> Array:
        squares = (process.residuals(y) ** 2).sum(0) + ROUNDING**2
        trend = 2 * np.log(abs(process.trend_factor.diagonal())).sum() - self._basis_volume
        unusual = (logs[:-1] - self._usual) / LOG_THETA_SPREAD
        prior = unusual @ unusual + PRICE_OF_NUGGET * logs[-1]
        return self.spare * np.log(squares) + process.log_determinant + trend + prior

    def _with_gradient(self, logs: Array, y: Array) -> tuple[float, Array]:
        process = self.process(logs)
        contrasts = process.contrasts()
        residuals = contrasts @ y
        weights = contrasts.T @ residuals / np.sqrt(residuals @ residuals + ROUNDING**2)
        by_matrix = contrasts.T @ contrasts - self.spare * np.outer(weights, weights)
        prior = 2 * (logs[:-1] - self._usual) / LOG_THETA_SPREAD**2
        by_nugget = process.nugget * by_matrix.trace() + PRICE_OF_NUGGET
        gradient = np.append(process.by_log_theta(by_matrix) + prior, by_nugget)
        return float(self._misfit(process, logs, y)), gradient
