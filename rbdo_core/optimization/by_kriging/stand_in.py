"""A surrogate for calibration to sample, refined where a wrong sign would change the probability.

It is the active learning of Echard, Gayton and Lemaire (2011), on an importance sample.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtr

from rbdo_core.optimization.by_kriging.margins import LEAST_SCATTER
from rbdo_core.optimization.by_kriging.samples import Samples
from rbdo_core.optimization.by_kriging.spheres import Spheres
from rbdo_core.optimization.task import Outcome, Task
from rbdo_core.results import Array
from rbdo_core.surrogate.stack import Stack

SAMPLES = 6000  # enough to size the error; calibration draws its own for the probability
MISJUDGED = 0.015  # of the failure probability: half of what calibration promises
TRIALS = 2  # evaluations away from the most probable point, before σ is believed there
SHORTLIST = 30  # the least certain of so many typical points lies about two deviations out


def with_stand_in(outcome: Outcome, task: Task, budget: int | None) -> Outcome:
    """Let calibration sample surrogates. If one cannot be made accurate, `outcome` says so."""

    def stand_in(column: int, design: Array) -> Callable[[Array], Array]:
        spheres = Spheres(task, Stack(data.models()), design)
        lows = spheres.least_all_round(np.array([column]))
        slope = np.linalg.norm(spheres.design_gradients(lows) * task.scale(design), axis=1)
        if (lows.scatter < LEAST_SCATTER * slope).all():  # nothing random reaches it
            return lambda x: np.full(len(x), lows.values.min())
        if not _refine(data, column, design):
            outcome.converged = False
            outcome.message = (
                f"The surrogate of {task.responses.names[column]!r} is too uncertain to calibrate "
                f"on: the budget of {data.budget} ran out, or the model fails where it matters."
            )
        model = data.models()[column]
        return model.mean

    data = Samples(task, budget)
    outcome.stand_in = stand_in
    return outcome


def _refine(data: Samples, column: int, design: Array) -> bool:
    """Evaluate until little of the probability lies where the sign is in doubt."""
    task, rng = data.task, np.random.default_rng([data.task.seed, column])
    target, trials = ndtr(-(task.betas - task.shift)[column]), 0 if task.is_warm else TRIALS
    data.start()
    while True:
        model = data.models()[column]
        x, weights = _importance_sample(
            Spheres(task, Stack([model] * (column + 1)), design), column, rng
        )
        mean, std = model.predict(x)
        pf, doubtful = weights @ (mean <= 0), weights * ndtr(-abs(mean) / (std + 1e-100))
        is_clear = pf + 5 * doubtful.sum() < target / 2  # calibration will leave it alone
        is_accurate = doubtful.sum() <= MISJUDGED * max(pf, target)
        if is_clear or model.is_exact or (is_accurate and trials <= 0):
            return True
        # The band widens the choice where the surrogate claims to be sure.
        band = weights * ndtr(-abs(mean) / (std + np.quantile(abs(mean), 0.01) + 1e-100))
        typical = rng.choice(len(x), SHORTLIST, p=band / band.sum())
        wanted = x[typical[np.argsort(-std[typical])]]
        if data.left <= 0 or not (any(map(data.ask, wanted)) and data.run()):
            return bool(is_accurate)
        trials -= 1


def _importance_sample(
    spheres: Spheres, column: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Points and their probabilities: half round the lows of the sphere, half in a wide cloud."""
    beta, dimension = spheres.betas[column], spheres.space.dimension
    centres = beta * spheres.least_all_round(np.array([column])).directions
    width = np.sqrt(1 + beta**2 / dimension)  # puts a typical point beyond the sphere
    u = rng.standard_normal((SAMPLES, dimension))
    u[::2] += rng.choice(centres, SAMPLES // 2)
    u[1::2] *= width
    squares = np.vecdot(u, u)
    near = logsumexp(-cdist(u, centres, "sqeuclidean") / 2, axis=1) - np.log(len(centres))
    wide = -squares / width**2 / 2 - dimension * np.log(width)
    weights = np.exp(-squares / 2 - np.logaddexp(near, wide)) * 2 / SAMPLES
    return spheres.space.to_physical(u), weights
