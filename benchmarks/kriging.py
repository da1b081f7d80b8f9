"""Kriging against OpenTURNS and SMT: a fit, then 10,000 predictions with their variance."""

from collections.abc import Callable, Iterator

import numpy as np
import openturns as ot
from scipy.stats import qmc
from smt.surrogate_models import KRG

import rbdo_core as rb
from benchmarks.measure import Row, race, timed
from rbdo_core.results import Array

Fit = Callable[[Array, Array, Array], tuple[Array, Array]]


def haupt(x: Array) -> Array:
    """The first constraint of the Haupt problem, on the unit square."""
    a, b = 3.7 * x[:, 0], 4 * x[:, 1]
    return -a * np.sin(4 * a) - 1.1 * b * np.sin(2 * b)


def waves(x: Array) -> Array:
    a, b, c, d = x.T
    return np.sin(6 * a) * np.cos(3 * b) + np.exp(c * d) + 1 / (1 + 4 * (b - c) ** 2)


def ours(x: Array, y: Array, points: Array) -> tuple[Array, Array]:
    return rb.Kriging(x, y).predict(points)


def openturns(x: Array, y: Array, points: Array) -> tuple[Array, Array]:
    """Started from a length scale of 0.3, which is near the best on both functions."""
    inputs = x.shape[1]
    kernel = ot.SquaredExponential([0.3] * inputs, [1.0])
    trend = ot.ConstantBasisFactory(inputs).build()
    fitter = ot.GaussianProcessFitter(ot.Sample(x), ot.Sample(y[:, None]), kernel, trend)
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    model, sample = regression.getResult(), ot.Sample(points)
    variance = ot.GaussianProcessConditionalCovariance(model).getConditionalMarginalVariance(sample)
    return np.ravel(model.getMetaModel()(sample)), np.ravel(variance)


def smt(x: Array, y: Array, points: Array) -> tuple[Array, Array]:
    model = KRG(print_global=False)
    model.set_training_values(x, y)
    model.train()
    return model.predict_values(points).ravel(), model.predict_variances(points).ravel()


def measure(
    fit: Fit, function: Callable[[Array], Array], x: Array, repeats: int
) -> tuple[float, float]:
    """The time, and the root mean square error over the function's deviation."""
    points = np.random.default_rng(1).random((10_000, x.shape[1]))
    y, truth = function(x), function(points)
    seconds, (mean, _) = timed(lambda: fit(x, y, points), repeats)
    return seconds, float(np.sqrt(np.mean((mean - truth) ** 2)) / truth.std())


def rows() -> Iterator[Row]:
    ot.TBB.Disable()
    ot.Log.Show(ot.Log.NONE)
    peers = [("OpenTURNS", openturns, 3, "≤ 0.5"), ("SMT", smt, 1, "≤ 0.05")]
    for function, count, inputs in [(haupt, 50, 2), (waves, 200, 4)]:
        x = qmc.LatinHypercube(inputs, rng=0).random(count)
        work = f"Kriging, {count} points in {inputs} dimensions"
        seconds, error = measure(ours, function, x, 5)
        for name, peer, repeats, target in peers:
            peer_seconds, peer_error = measure(peer, function, x, repeats)
            accuracy = f"error {error:.2e} and {peer_error:.2e}"
            yield race(work, seconds, name, peer_seconds, target, accuracy)
