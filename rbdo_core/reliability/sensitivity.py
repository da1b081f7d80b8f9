"""How the least g on the sphere changes with the means (Jung & Lee 2001, eq. 27).

At a minimum, moving the point along the sphere changes nothing to first order. So G* changes only
as g does with u held still, and the gradient that the search ended with is all it takes.
"""

from collections.abc import Sequence

import numpy as np

from rbdo_core.reliability.limit_state import LimitState
from rbdo_core.reliability.searches.common import Search
from rbdo_core.results import Array


def mean_gradient(g: LimitState, search: Search, names: Sequence[str]) -> Array:
    """dG*/d(mean) for each of the random variables in `names`, at no further evaluation."""
    space, u = g.space, g.full(search.u)
    by_x = sum(share * g.physical_gradient(v) for v, share in search.faces or [(search.u, 1.0)])
    gradient = np.empty(len(names))
    for i, name in enumerate(names):
        law = space.laws[name]
        step = 1e-4 * (
            min(law.std, abs(law.mean)) if law.positive or law.held == "cov" else law.std
        )
        above, below = (space.shifted(u, name, law.mean + sign * step) for sign in (1, -1))
        gradient[i] = by_x @ (above - below) / ((law.mean + step) - (law.mean - step))
    return gradient
