"""Moments by Monte Carlo, in bounded memory."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from rbdo_core.errors import InputError
from rbdo_core.inputs.laws import Law
from rbdo_core.propagation.cumulants import Sloped, to_cumulants, weighted_moments
from rbdo_core.propagation.factorial import Response, Settings
from rbdo_core.propagation.moment_sensitivity import polynomial_score, score_function
from rbdo_core.results import Array

BATCH = 50_000


def monte_carlo(g: Response, laws: Sequence[Law], settings: Settings) -> Sloped:
    """The sample's own moments. Each sensitivity is a covariance with a score function."""
    generator = np.random.default_rng(settings.seed)
    scores = [_score(law, settings) for law in laws]
    batches, mean_scores = [], np.zeros(len(laws))
    for done in range(0, settings.samples, BATCH):
        z = generator.standard_normal((len(laws), min(BATCH, settings.samples - done)))
        x = np.array([law.from_normal(row) for law, row in zip(laws, z, strict=True)])
        h = np.array([score(row) for score, row in zip(scores, x, strict=True)])
        weights = np.full(x.shape[1], 1 / settings.samples)
        batches.append(weighted_moments(g(x.T), weights, ((row, 0.0) for row in h), settings.order))
        mean_scores += h @ weights
    moments, slopes = (np.sum(part, axis=0) for part in zip(*batches, strict=True))
    return Sloped(moments, slopes - mean_scores[:, None, None] * moments).through(to_cumulants)


def _score(law: Law, settings: Settings) -> Callable[[Array], Array]:
    if not law.discrete:
        if settings.form == "score":
            return partial(score_function, law)
        with suppress(InputError):  # a tail too heavy for polynomials
            return polynomial_score(law, settings.levels)
    return lambda x: np.full(len(x), np.nan)  # which asks for finite differences
