"""Adaptive kriging: spend each evaluation on the greatest doubt about the optimum."""

from typing import Any

import numpy as np

from rbdo_core.errors import InputError, check_count
from rbdo_core.optimization.by_kriging.adaptive.doubts import INDEX_TOLERANCE, Doubt, Doubts
from rbdo_core.optimization.by_kriging.optimum import ON_BOUNDARY, Optimiser, Optimum
from rbdo_core.optimization.by_kriging.samples import Samples
from rbdo_core.optimization.by_kriging.stand_in import with_stand_in
from rbdo_core.optimization.first_order.deterministic import deterministic
from rbdo_core.optimization.task import Outcome, Task
from rbdo_core.progress import progress as progress_bar
from rbdo_core.results import Array

MOST_EVALUATIONS = 1000  # each refits every surrogate, in time n³
MOST_INPUTS = 50


def adaptive(task: Task, *, budget: int | None = None, progress: bool = True) -> Outcome:
    """Optimise on surrogates, evaluate where that optimum is most in doubt, and repeat.

    budget:   the most evaluations; by default 40, and 20 for each variable that the model reads.
    progress: whether to show a bar to a person who is watching.
    """
    if budget is not None:
        budget = check_count("budget", budget, most=MOST_EVALUATIONS)
    samples = Samples(task, budget)
    if not len(samples.inputs):  # there is nothing to fit
        return deterministic(task)
    if len(samples.inputs) > MOST_INPUTS:
        raise InputError(
            f"'adaptive' takes up to {MOST_INPUTS} variables, and the constraints read "
            f"{len(samples.inputs)}. Use method='auto'."
        )
    if not samples.begin():
        message = (
            f"The budget of {samples.budget} ran out before the first {samples.first_batch} points."
        )
        return Outcome(task.start, False, message, [])

    search, best, history = Optimiser(task), None, []
    with progress_bar(total=None, unit=" evaluations", initial=len(samples.working())) as bar:
        while True:
            best, doubts = _review(search, samples, best)
            history.append(_row(task, best, doubts))
            if samples.left <= 0 or not any(samples.evaluate_near(doubt.point) for doubt in doubts):
                break
            if progress:
                bar.update()

    margins = [m.unwarp(h) for m, h in zip(samples.models(), best.margins, strict=False)]
    figures = {"margin": np.array(margins), "active": best.active}
    converged = best.feasible and best.converged and not doubts
    outcome = Outcome(best.design, converged, _verdict(samples, best, doubts), history, figures)
    return with_stand_in(outcome, task, samples.budget)


def _review(
    search: Optimiser, samples: Samples, best: Optimum | None
) -> tuple[Optimum, list[Doubt]]:
    """The optimum on the present surrogates and its open doubts. The last search is thorough."""
    models, count = samples.models(), len(samples.responses.names)
    models, cost = models[:count], models[count] if models[count:] else None
    for starts in (1, 4):
        best = search.optimum(models, cost, best, starts=starts, reserve=_reserve(best, count))
        if doubts := Doubts(best, models, cost, search, samples).open():
            break
    assert best
    return best, doubts


def _reserve(best: Optimum | None, count: int) -> Array:
    """A constraint that nothing random reaches fails always or never: stay clear of its doubt."""
    reserve = np.zeros(count)
    if best:
        reserve[best.lows.columns] = 2 * INDEX_TOLERANCE * best.units * ~best.is_random
    return reserve


def _row(task: Task, best: Optimum, doubts: list[Doubt]) -> dict[str, Any]:
    """As `Task.row`, but an objective that is an output is the surrogate's, and costs nothing."""
    return dict(zip(task.names, best.design, strict=True)) | {
        "objective": best.cost,
        "evaluations": task.responses.evaluations,
        "doubt": doubts[0].size if doubts else 0.0,
        "about": doubts[0].about if doubts else "",
    }


def _verdict(samples: Samples, best: Optimum, doubts: list[Doubt]) -> str:
    task, lows = samples.task, best.lows
    unmet = task.blame(np.unique(lows.columns[best.slack < -ON_BOUNDARY]))
    if doubts and samples.left <= 0:
        about = doubts[0].about
        return f"The budget of {samples.budget} ran out, with doubt left about {about}.{unmet}"
    if doubts:
        return (
            f"Doubt is left about {doubts[0].about}, and no evaluation can settle it: the model "
            f"fails there, is outside its limits, or is too noisy.{unmet}"
        )
    if not best.feasible:
        return f"No feasible design was found; this one comes closest.{unmet}"
    if not best.converged:
        return f"The search on the surrogates failed. {best.message}"
    outside = (lows.x != lows.x.clip(*task.responses.limits)).any(1) & (best.slack < ON_BOUNDARY)
    names = ", ".join(repr(task.responses.names[j]) for j in np.unique(lows.columns[outside]))
    remark = f" The margin of {names} is extrapolated beyond the model's limits." if names else ""
    return f"The design is settled, and confirmed on the true model.{remark}"
