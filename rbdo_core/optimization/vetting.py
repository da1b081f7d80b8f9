"""What no scheme can see by its slopes, checked once at the end of them all."""

from dataclasses import replace

import numpy as np

from rbdo_core.optimization.task import Outcome, Task


def vetted(task: Task, outcome: Outcome) -> Outcome:
    """The outcome, with what its user must know of equalities, steps, noise and other optima."""
    faults = task.blame_equalities(outcome.design)
    stepped, idle = _unseen_variables(task, outcome) if task.inspected else ([], [])
    if stepped:
        faults += (
            f" Nothing answers to a small change of {_listed(stepped)}, though a large one has an "
            "effect, so no slope can guide the search. If only some values are allowed, give them "
            "as Design(..., choices=); if the model rounds its output, let it give more digits."
        )
    remarks = _noise(task) + task.starts_remark
    if idle:
        remarks += f" Nothing answers to {_listed(idle)}, which stayed at the start."
    message = "" if faults and outcome.converged else outcome.message
    converged = outcome.converged and not faults
    return replace(outcome, converged=converged, message=(message + faults + remarks).strip())


def _unseen_variables(task: Task, outcome: Outcome) -> tuple[list[str], list[str]]:
    """Those that act only in steps on something that matters, and those that act on nothing."""
    designs = [task.inspected[0]]  # its slopes are paid for
    if task.is_noisy or not outcome.converged:
        designs.append(outcome.design)
    stepped = np.zeros(len(task.names), dtype=bool)
    idle = (outcome.design == task.start) & (len(task.functions) > 1 + bool(task.equalities))
    binding = np.asarray(outcome.figures.get("active", True), dtype=bool) | (not outcome.converged)
    for design in designs:
        for i, part in enumerate(task.functions):
            in_steps, flat = part.stairs(design)
            matters = np.resize(binding, len(flat)) if i == 0 else slice(None)
            stepped |= in_steps[matters].any(axis=0)
            idle &= flat.all(axis=0)
    is_free = [not design.choices for design in task.statement.designs.values()]
    names = np.array(task.names)
    return names[stepped & is_free].tolist(), names[idle & is_free].tolist()


def _noise(task: Task) -> str:
    sizes = {j: noise.size for j, noise in task.design_noise.items()}
    sizes |= {j: noise.size for j, noise in task.scatter_noise.items() if noise.size}
    named = [f"{task.responses.names[j]!r} by {size:.1g}" for j, size in sorted(sizes.items())]
    named = [f"the objective by {task.objective.noise:.1g}"] * bool(task.objective.noise) + named
    if not named:
        return ""
    listed = ", ".join(named[:3]) + (f" and {len(named) - 3} more" if named[3:] else "")
    return f" The model is noisy or rounded ({listed}), so the design is approximate."


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names))
