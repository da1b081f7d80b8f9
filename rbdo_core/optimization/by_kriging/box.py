"""The region of x that a surrogate has to cover."""

import numpy as np

from rbdo_core.optimization.design_space import DesignSpace
from rbdo_core.results import Array


def box(task: DesignSpace, beta: float) -> tuple[Array, Array]:
    """The least and greatest x within β of any design's means, inside the model's limits."""
    reached = [task.means(task.low), task.means(task.high)]
    for space in (task.space(task.low), task.space(task.high)):
        ends = np.tile(space.mean, (2, 1))
        for column, law in zip(space.random, space.laws.values(), strict=True):
            ends[:, column] = law.from_normal(np.array([-beta, beta]))
        reached.extend(ends)
    inside = np.clip(reached, *task.responses.limits)
    return inside.min(0), inside.max(0)
