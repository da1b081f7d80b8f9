"""RBDO on kriging models, with the five ways of sampling that Kim et al. (2016) compare.

The paper takes the optimum of the models on trust. Here it is `converged` only if the true model
confirms it, which costs one more evaluation for each constraint. That check is local: it cannot
tell whether a cheaper design lies where the models are poor.
"""

from collections.abc import Callable

import numpy as np

from rbdo_core.errors import InputError, check_count
from rbdo_core.optimization.boundary_samples import Samples
from rbdo_core.optimization.task import Outcome, Task
from rbdo_core.progress import progress as progress_bar
from rbdo_core.results import Array
from rbdo_core.surrogate.criteria import Criterion, LogWeight, improvement, low_objective, maximise
from rbdo_core.surrogate.designs import full_factorial, latin_hypercube

SETTLED = 1e-3  # the paper's limit on eq. 10
MOST_POINTS = 1024


def ffd(task: Task, *, levels: int | None = None) -> Outcome:
    """One full factorial. By default 7 levels in two variables and 4 in four, as in the paper."""
    samples = Samples(task)
    dimension = samples.region.dimension
    levels = int(np.clip(256.5 ** (1 / dimension), 2, 7)) if levels is None else levels
    levels = check_count("levels", levels, least=2)
    if levels**dimension > MOST_POINTS:
        raise InputError(
            f"{levels} levels of {dimension} variables are more than {MOST_POINTS:,} points. "
            'Use fewer levels, or the method "olhd" or "adaptive".'
        )
    return _one_shot(samples, full_factorial(levels, dimension))


def olhd(task: Task, *, points: int | None = None) -> Outcome:
    """One optimal Latin hypercube. By default 48 points in two variables and 225 in four."""
    samples = Samples(task)
    dimension = samples.region.dimension
    usual = min(_saturated(dimension) * (8 if dimension <= 2 else 15), 300)
    count = check_count("points", usual if points is None else points, least=3, most=MOST_POINTS)
    return _one_shot(samples, latin_hypercube(count, dimension, task.seed))


def cbs(task: Task, *, budget: int | None = None, progress: bool = True) -> Outcome:
    """Constraint boundary sampling (eq. 7): along every boundary of the feasible region."""
    return _sequential(Samples(task), lambda samples: None, budget, progress)


def ibs(task: Task, *, budget: int | None = None, progress: bool = True) -> Outcome:
    """Important boundary sampling (eq. 8): the more, the lower the objective."""
    return _sequential(Samples(task), _ibs_weight, budget, progress)


def ecbs(task: Task, *, budget: int | None = None, progress: bool = True) -> Outcome:
    """Efficient constraint boundary sampling (eq. 9): where it may beat the current optimum."""
    return _sequential(Samples(task), _ecbs_weight, budget, progress)


def _ibs_weight(samples: Samples) -> LogWeight:
    return low_objective(*samples.costs())


def _ecbs_weight(samples: Samples) -> LogWeight | None:
    """Until there is a reliable design, any would be an improvement."""
    return improvement(samples.costs()[0], samples.best.cost) if samples.best.feasible else None


def _one_shot(samples: Samples, points: Array) -> Outcome:
    samples.task.responses(samples.region.x(points))
    samples.refit()
    check = samples.check()
    advice = ' More points, or the method "adaptive", may cure this.' * check.curable
    message = f"Kriging of {len(points)} points. {check.message}{advice}"
    return samples.outcome(check.confirmed, message, budget=len(points) + 100)


def _sequential(
    samples: Samples,
    weight: Callable[[Samples], LogWeight | None],
    budget: int | None,
    progress: bool,
) -> Outcome:
    """The loop of Fig. 3. Where eq. 10 would stop it too early, the check sends it round again."""
    task, dimension = samples.task, samples.region.dimension
    budget = 100 + 25 * dimension if budget is None else budget
    budget = check_count("budget", budget, least=4, most=MOST_POINTS)
    allowed = budget - task.objective.is_output  # the final design's objective is an evaluation
    rng = np.random.default_rng(task.seed)
    error = 0.0 if len(samples.x) else np.nan  # called again by calibration, it may be done already
    initial = min(max(9, min(_saturated(dimension), 6 * dimension)), allowed)
    task.responses(samples.region.x(latin_hypercube(initial, dimension, rng)))
    samples.refit(prediction_error=np.nan)
    dead_ends = 0
    with progress_bar(total=None, unit=" evaluations", initial=len(samples.x)) as bar:
        while len(samples.x) < allowed:
            if error <= SETTLED and len(samples.x) + len(samples.best.lows.x) <= allowed:
                confirmed, curable, verdict = samples.check()
                dead_ends += not curable
                if confirmed or dead_ends == 3:
                    return samples.outcome(confirmed, f"The sampling settled. {verdict}", budget)
                error = np.nan
            else:
                error = _sample(samples, weight(samples), rng)
            # The global search takes most of the time, so it runs now and then, and at the end.
            is_due = error <= SETTLED or len(samples.x) % 5 == 0 or len(samples.x) >= allowed
            samples.refit(everywhere=is_due, prediction_error=error)
            if progress:
                bar.update(len(samples.x) - bar.n)
    lacking = "the true model confirmed a" if samples.best.feasible else "finding any feasible"
    message = f"The budget of {budget} evaluations was spent before {lacking} design."
    return samples.outcome(False, message, budget)


def _sample(samples: Samples, weight: LogWeight | None, rng: np.random.Generator) -> float:
    """Evaluate the criterion's maximum, and say by eq. 10 how well the models foresaw it."""
    task, region, best = samples.task, samples.region, samples.best
    at_means = weight and (lambda x: weight(task.means(x[:, task.columns])))
    criterion = Criterion(
        samples.models, region, region.points(samples.x), at_means, samples.failed
    )
    x = region.x(maximise(criterion, region.points(best.lows.x), rng)[None])
    true = task.responses(x)[0]
    predicted = np.array([model.predict(x)[0][0] for model in samples.models])
    size = np.linalg.norm(true)
    # On all the boundaries at once, as always with one constraint, eq. 10 is g/g. There the change
    # of g over ten standard deviations stands in for its size.
    scatter = best.units[: len(true)]
    if (abs(predicted) < scatter / 10).all():
        size = 10 * np.linalg.norm(scatter)
    return float(np.linalg.norm(predicted - true) / size)


def _saturated(dimension: int) -> int:
    """The terms of a full quadratic, which is the paper's unit for a number of points."""
    return (dimension + 1) * (dimension + 2) // 2
