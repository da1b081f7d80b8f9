"""How the least g on the sphere changes with the means (Jung & Lee 2001, eq. 27).

At a minimum, moving the point along the sphere changes nothing to first order. So G* changes only
as g does with u held still, and the gradient that the search ended with is all it takes.
"""

from collections.abc import Sequence

import numpy as np
from numpy.linalg import norm
from scipy.optimize import nnls

from rbdo_core.reliability.limit_state import LimitState
from rbdo_core.reliability.search import Search, has_direction, slide, tangent, unit
from rbdo_core.results import Array


def mean_gradient(g: LimitState, search: Search, names: Sequence[str]) -> Array:
    """dG*/d(mean) for each of the random variables in `names`, at no further evaluation."""
    space, u = g.space, g.full(search.u)
    by_x = sum(share * g.physical_gradient(v) for v, share in faces(g, search))
    gradient = np.empty(len(names))
    for i, name in enumerate(names):
        law = space.laws[name]
        step = 1e-4 * (
            min(law.std, abs(law.mean)) if law.positive or law.held == "cov" else law.std
        )
        above, below = (space.shifted(u, name, law.mean + sign * step) for sign in (1, -1))
        gradient[i] = by_x @ (above - below) / ((law.mean + step) - (law.mean - step))
    return gradient


def faces(g: LimitState, search: Search) -> list[tuple[Array, float]]:
    """Points whose gradients, in these shares, stand for the one at the minimum.

    At a kink that is the mix of the faces' gradients which has no part along the sphere.
    """
    u = search.u
    if search.smooth or g.dimension == 1:
        return [(u, 1.0)]
    beside, normal = [u], g.gradient(u)
    shares = np.ones(1)
    for _ in range(g.dimension + 1):
        along = tangent(normal, u)
        if not has_direction(along) or norm(along) < 1e-3 * norm(normal):
            break
        beside.append(
            slide(u, -3e-3 * unit(along))
        )  # downhill for the mix so far: onto another face
        gradients = np.nan_to_num([g.gradient(v) for v in beside])
        sideways = np.array([tangent(gradient, u) for gradient in gradients]) / norm(normal)
        system = np.vstack([sideways.T, np.full(len(beside), 100.0)])
        shares = nnls(system, 100 * np.eye(len(system))[-1])[0]
        normal = shares @ gradients
    return list(zip(beside, shares, strict=True))
