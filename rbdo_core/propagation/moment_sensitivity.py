"""How a quadrature rule answers when its variable's mean moves.

The derivative of Σ w·h(g(x)) has two parts: the weights change, and the nodes drift. Huh & Kwak
(2010) put it into the weights, by a score function, and add a finite difference or the slope of g
where an end of the law moves. Our "score" form uses the weights alone. By default we let the nodes
drift and read the slope of g from the polynomial through them. Neither form needs a new evaluation.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from rbdo_core.errors import InputError
from rbdo_core.inputs.laws import Law
from rbdo_core.propagation.quadrature import derivative_matrix, gauss_rule
from rbdo_core.results import Array

STEP = 1e-4  # relative, for central differences of a law; they cost no evaluation of g


class Rule:
    """A rule for one variable. Per unit of its mean, log(weights) change by `score` and the nodes
    by `drift`.

    standard_rule: from a law to nodes, in standard deviations from the mean, and weights.
    form:          "score" to keep the nodes still, as in the paper's eqs. 4 to 8.
    """

    def __init__(self, law: Law, standard_rule: Callable[[Law], tuple[Array, Array]], form: str):
        t, self.weights = standard_rule(law)
        self.nodes = law.mean + law.std * t
        if form == "score":
            self.score, self.drift = score_function(law, self.nodes), np.zeros(len(t))
            return
        self.score = np.zeros(len(t))
        self.drift = 1 + t * (law.std / law.mean if law.held == "cov" else 0.0)
        if law.positive and law.held == "std":  # only then does the shape of the law change too
            step = STEP * law.mean
            below, above = (standard_rule(law.with_mean(law.mean + s)) for s in (-step, step))
            self.drift += law.std * (above[0] - below[0]) / (2 * step)
            self.score = np.log(above[1] / below[1]) / (2 * step)

    @cached_property
    def motion(self) -> Array:
        """The matrix from the values of g at the nodes to their rates of change."""
        return self.drift[:, None] * derivative_matrix(self.nodes)


@lru_cache(maxsize=4096)
def gauss(law: Law, levels: int, form: str) -> Rule:
    return Rule(law, lambda law: gauss_rule(law, levels), form)


def score_function(law: Law, x: Array) -> Array:
    """H(x) = ∂ log f / ∂μ (Huh & Kwak, eq. 8), holding the `std` or `cov` that the law holds."""
    if not law.positive and (law.pdf(law.from_normal(np.array([-8, 8]))) * law.std > 1e-3).any():
        raise InputError(
            f"The density of {law} jumps at an end of its support, which moves with the mean. "
            "The score function misses that term: use sensitivity='polynomial'."
        )
    if not law.movable and _has_steps(law):
        raise InputError(
            f"The density of {law} has steps, as a histogram's does. The score function misses "
            "them: use sensitivity='polynomial'."
        )
    return _by_differences(law, x)


def _has_steps(law: Law) -> bool:
    """Whether the score fails to give the mean's own derivative, which is 1."""
    z = np.linspace(-5, 5, 501)
    x, weights = law.from_normal(z), np.exp(-(z**2) / 2)
    terms = (x - law.mean) * _by_differences(law, x)
    return abs(np.average(np.where(np.isfinite(terms), terms, 0), weights=weights) - 1) > 0.05


def _by_differences(law: Law, x: Array) -> Array:
    step = STEP * min(law.std, abs(law.mean) if law.positive or law.held == "cov" else np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):  # at a node that the support leaves behind
        if law.movable:
            below, above = (law.with_mean(law.mean + s).scipy.logpdf(x) for s in (-step, step))
        else:
            below, above = np.log(law.pdf(x + step)), np.log(law.pdf(x - step))
        return (above - below) / (2 * step)


def polynomial_score(law: Law, levels: int) -> Callable[[Array], Array]:
    """A polynomial H with E[h·H] = dE[h]/dμ for every polynomial h of degree below `levels`.

    It is the score function of a normal law, and stands in for one where the support moves.
    """
    rule = gauss(law, levels, "polynomial")
    at_nodes = rule.score + rule.weights @ rule.motion / rule.weights
    return np.polynomial.Chebyshev.fit(rule.nodes, at_nodes, levels - 1)
