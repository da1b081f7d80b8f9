"""The reliability index approach (Jung & Lee 2001, eqs. 7 and 9): keep every β above its target."""

from numpy.linalg import norm

from rbdo_core.optimization.first_order.double_loop import double_loop
from rbdo_core.optimization.first_order.worst_points import Measures, Reading, performance_measure
from rbdo_core.optimization.task import Outcome, Task
from rbdo_core.reliability.limit_state import LimitState
from rbdo_core.reliability.searches.closest import quasi_newton
from rbdo_core.reliability.searches.common import Search


def ria(task: Task, *, max_iterations: int = 100) -> Outcome:
    task.inspect_start()
    measures, history = Measures(task, _index), [task.row(task.start)]
    return double_loop(measures, task.start, history, tolerance=1e-7, max_iterations=max_iterations)


def _index(g: LimitState, target: float, last: Search | None) -> Reading:
    """β less its target. Moving the design moves β by the change in g over g's slope."""
    if last and last.curvature is not None:  # it was far from its boundary last time
        measure = _in_units_of_beta(g, target, last)
        if abs(measure.value) > 2:
            return measure
    search = quasi_newton(g, last.u if last else g.origin, 15)
    if search.converged:
        gradient = g.gradient(search.u)
        beta = float((g(search.u) - gradient @ search.u) / norm(gradient))  # of the tangent plane
        if beta * g(g.origin) >= 0:
            return Reading(g, search, beta - target, scale=float(1 / norm(gradient)))
    return _in_units_of_beta(g, target, last)


def _in_units_of_beta(g: LimitState, target: float, last: Search | None) -> Reading:
    """G* stands in where this approach is weak: far from its boundary, g may have no β at all."""
    reading = performance_measure(g, target, last)
    reading.scale = 1 / (reading.slope or 1)
    reading.value *= reading.scale
    return reading
