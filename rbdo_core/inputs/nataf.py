"""Correlation by the Nataf model: the variables are transformed correlated normals."""

from collections.abc import Mapping
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.optimize import brentq

from rbdo_core.errors import InputError, check_number, suggestion
from rbdo_core.inputs.laws import Law, Normal
from rbdo_core.results import Array

Correlation: TypeAlias = Mapping[tuple[str, str], float] | None


def normal_factor(laws: Mapping[str, Law], correlation: Correlation) -> Array | None:
    """The L for which z = L u gives the variables their correlations; None if they have none."""
    if correlation is not None and not isinstance(correlation, Mapping):
        raise InputError('correlation must be a dict of pairs, such as {("a", "b"): 0.5}.')
    if not correlation:
        return None
    index = {name: i for i, name in enumerate(laws)}
    matrix = np.eye(len(laws))
    for pair, rho in correlation.items():
        a, b = _check_pair(pair, laws)
        rho = check_number(f"The correlation of {a!r} and {b!r}", rho)
        if correlation.get((b, a), rho) != rho:
            raise InputError(f"The correlation of {a!r} and {b!r} is given twice, and differs.")
        normal = _normal_correlation(a, laws[a], b, laws[b], rho)
        matrix[index[a], index[b]] = matrix[index[b], index[a]] = normal
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        involved = abs(np.linalg.eigh(matrix).eigenvectors[:, 0]) > 1e-6
        names = ", ".join(name for name in laws if involved[index[name]])
        raise InputError(
            f"The correlations among {names} are impossible together: their matrix is not "
            "positive definite. A pair that is left out counts as uncorrelated."
        ) from None


def _check_pair(pair: object, laws: Mapping[str, Law]) -> tuple[str, str]:
    if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f"A correlation is between two different variables, not {pair!r}.")
    for name in pair:
        if name not in laws:
            raise InputError(
                f"The correlation names {name!r}, which is not a random variable. "
                + suggestion(name, laws)
            )
    return pair


@lru_cache(maxsize=4096)
def _normal_correlation(a: str, first: Law, b: str, second: Law, rho: float) -> float:
    """The correlation of two normals that becomes `rho` once each is mapped to its law."""
    if rho == 0 or (isinstance(first, Normal) and isinstance(second, Normal) and abs(rho) < 1):
        return rho
    z, weights = hermegauss(24)
    weights /= weights.sum()

    def standardised(law: Law, at: Array) -> Array:
        x = law.from_normal(z)
        mean = weights @ x
        return (law.from_normal(at.clip(-8.2, 8.2)) - mean) / np.sqrt(weights @ (x - mean) ** 2)

    def pearson(r: float) -> float:
        partner = r * z[:, None] + np.sqrt(1 - r**2) * z
        return float((weights * standardised(first, z)) @ standardised(second, partner) @ weights)

    low, high = max(pearson(-1), -1), min(pearson(1), 1)
    if not low < rho < high:
        raise InputError(
            f"A correlation of {rho:g} between {a!r} and {b!r} is impossible: with their laws "
            f"it must lie strictly between {low:.3f} and {high:.3f}."
        )
    return brentq(lambda r: pearson(r) - rho, -1, 1, xtol=1e-14)
