"""Sequential optimisation and reliability assessment: the two loops in turn, not one in the other.

Each cycle solves a deterministic problem with every constraint taken at its last most probable
point, then finds those points again. The points are held still in standard normal space, which is
the usual shift of the constraint when the laws are normal, and is right for the other laws too.
"""

import numpy as np
from numpy.linalg import norm

from rbdo_core.errors import check_count
from rbdo_core.optimization.descent.differentiable import WithGradient, design_scale
from rbdo_core.optimization.descent.restarts import persevere
from rbdo_core.optimization.first_order.confirmation import ACTIVE, ON_TARGET, confirm
from rbdo_core.optimization.first_order.double_loop import conclude
from rbdo_core.optimization.first_order.worst_points import Measures
from rbdo_core.optimization.task import Outcome, Task
from rbdo_core.results import Array
from rbdo_core.simulator.differences import jacobian

Held = list[tuple[int, Array]]  # a constraint's column, and the point u at which it is taken


def sora(task: Task, *, max_iterations: int = 30) -> Outcome:
    """`max_iterations` counts cycles."""
    cycles = check_count("max_iterations", max_iterations)
    task.inspect_start()
    measures, design, history = Measures(task), task.start, [task.row(task.start)]
    bounds = task.low, task.high
    origin = np.zeros(task.statement.space.dimension)
    held: Held = [(branch.column, origin) for branch in measures.branches]
    for cycle in range(cycles):
        found = persevere(task, _held_still(task, held), design, 1e-8, 100, lambda _: None)
        has_moved = (abs(found.design - design) > 1e-6 * design_scale(design, bounds)).any()
        design = found.design
        history.append(task.row(design))
        binding = [pair for pair, active in zip(held, found.active, strict=True) if active]
        on_boundary = np.isin(range(len(measures.betas)), [column for column, _ in binding])
        held = _assess(measures, design)
        moved = [pair for pair in binding if _distance(pair, held) > 0.01]
        moved = moved if has_moved or not cycle else []
        if not (found.converged and moved) or cycle == cycles - 1:
            standings = confirm(measures, design, on_boundary & found.converged)
            if not found.converged or (not moved and all(s.spare > -ON_TARGET for s in standings)):
                break
            held = _assess(measures, design)
        # A point that is left far behind still binds. Dropping it lets the cycles swing to and fro.
        held += [pair for pair in moved if pair[1].any() and _distance(pair, held) > 10 * ACTIVE]
    else:
        found.converged, found.message = False, f"It had not settled after {cycles} cycles."
    return conclude(task, found, standings, history)


def _assess(measures: Measures, design: Array) -> Held:
    held = []
    for i, branch in enumerate(measures.branches):
        branch.last = reading = measures.read(design, i)
        held.append((branch.column, reading.g.full(reading.search.u)))
    return held


def _distance(pair: tuple[int, Array], held: Held) -> float:
    return min(float(norm(u - pair[1])) for column, u in held if column == pair[0])


def _held_still(task: Task, held: Held) -> WithGradient:
    columns = [column for column, _ in held]
    points = np.array([u for _, u in held]).reshape(len(held), task.statement.space.dimension)

    def values(designs: Array) -> Array:
        rows = [task.responses(task.space(design).to_physical(points)) for design in designs]
        return np.array([row[range(len(held)), columns] for row in rows])

    return WithGradient(
        lambda design: values(design[None])[0],
        lambda design: jacobian(values, design, task.steps(design), central=task.coarse),
    )
