"""The reliability index approach (Jung & Lee 2001, eqs. 7 and 9): keep every β above its target."""

import numpy as np

from rbdo_core.optimization.double_loop import double_loop
from rbdo_core.optimization.measures import Measures, Reading, performance_measure
from rbdo_core.optimization.task import Outcome, Task
from rbdo_core.reliability.closest import quasi_newton
from rbdo_core.reliability.limit_state import LimitState
from rbdo_core.reliability.search import Search


def ria(task: Task, *, max_iterations: int = 100) -> Outcome:
    task.inspect_start()
    measures, history = Measures(task, _index), [task.row(task.start)]
    return double_loop(measures, task.start, history, tolerance=1e-8, max_iterations=max_iterations)


def _index(g: LimitState, target: float, last: Search | None) -> Reading:
    """β less its target. Moving the design moves β by the change in g over g's slope."""
    search = quasi_newton(g, last.u if last else g.origin, 30)
    beta = np.sign(g(g.origin)) * search.radius
    if search.converged and beta * (g.gradient(search.u) @ search.u) <= 0:
        reading = Reading(g, search, beta - target)
        reading.scale = 1 / reading.slope
        return reading
    # The weakness of this approach: far from its boundary, a constraint may have no β at all.
    reading = performance_measure(g, target, last)
    reading.scale = 1 / (reading.slope or 1)
    reading.value *= reading.scale
    return reading
