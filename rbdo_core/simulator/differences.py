"""Finite differences of a function that may be undefined on one side."""

from collections.abc import Callable

import numpy as np

from rbdo_core.results import Array


def jacobian(
    function: Callable[[Array], Array], x: Array, steps: Array, *, central: bool = False
) -> Array:
    """∂f/∂x with a row for each output, of a function from rows of points to rows of outputs.

    A variable whose step is 0 is left out. All the points go in one call, so they can run at once.
    """
    (moved,) = steps.nonzero()
    shifts = np.diag(steps)[moved]
    values = function(np.concatenate([x[None], x + shifts]))
    here = values[0]
    taken = ((x + steps) - x)[moved, None]
    with np.errstate(invalid="ignore"):
        slopes = (values[1:] - here) / taken
        again = (~np.isfinite(slopes) & np.isfinite(here)).any(axis=1) | central
        if again.any():
            forward = slopes[again]
            backward = (here - function(x - shifts[again])) / taken[again]
            both = (forward + backward) / 2 if central else forward
            one_sided = np.where(np.isfinite(forward), forward, backward)
            slopes[again] = np.where(np.isfinite(both), both, one_sided)
    result = np.zeros((len(here), len(x)))
    result[:, moved] = slopes.T
    return result


def is_rounded(function: Callable[[Array], Array], x: Array, steps: Array) -> bool:
    """Whether differences over `steps` measure rounding or noise, and not a slope.

    One more point, a few steps away in every variable at once, should lie on the plane they give.
    """
    slopes = jacobian(function, x, steps)
    shift = steps * (7 + 6 * np.sin(np.arange(len(x)) + 1.0) ** 2)  # in no special direction
    here, there = function(np.vstack([x, x + shift]))
    miss = abs(there - here - slopes @ shift)
    return bool((miss > 0.01 * np.linalg.norm(slopes * shift, axis=1)).any() or not slopes.any())
