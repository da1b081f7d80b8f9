"""The scheme "sampling": the cheapest design by the true probabilities."""

import numpy as np
from scipy.special import ndtr

from rbdo_core.errors import InputError, check_count
from rbdo_core.optimization.by_sampling.search import COV, ROUNDS, SampledSearch
from rbdo_core.optimization.by_sampling.survey import ROUGH
from rbdo_core.optimization.descent.descend import descend
from rbdo_core.optimization.descent.differentiable import WithGradient
from rbdo_core.optimization.first_order.deterministic import deterministic
from rbdo_core.optimization.starts import MOST_STARTS, from_starts
from rbdo_core.optimization.task import Outcome, Task
from rbdo_core.reliability.sampling.probability import check_cov
from rbdo_core.results import Array

STARTS = 4
REDUNDANT_STARTS = 16  # where modes back each other up, every way to lean on some is an optimum
BOUND = 0.03  # the coefficient of variation that is enough for a bound in a catalogue's search
RIVAL = 0.012  # of the cost: a rough optimum that is no more than this dearer may yet be the best
BLUR = 1e-3  # of the cost: about how much rough samples leave the same optimum to differ
NEAR = 0.3  # relative to the design: rivals so near each other are one optimum
UNCONSTRAINED = WithGradient(lambda d: np.empty(0), lambda d: np.empty((0, len(d))))


def sampling(
    task: Task, *, cov: float = COV, starts: int | None = None, max_iterations: int = ROUNDS
) -> Outcome:
    """`cov` is the coefficient of variation of each probability that shapes the design."""
    cov, max_iterations = check_cov(cov), check_count("max_iterations", max_iterations)
    task.responses.defined(task.means(task.start)[None])
    if not task.responses.reads()[task.statement.space.random].any():
        if task.statement.has_system:
            raise InputError("No constraint takes a random variable, so the system has no risk.")
        return deterministic(task)
    if starts is None:
        cuts = task.statement.events(task.responses.names)[-1].cuts
        starts = REDUNDANT_STARTS if max(map(len, cuts)) > 1 else STARTS
    starts = check_count("starts", starts, most=MOST_STARTS)

    cov = max(cov, BOUND) if task.is_bound else cov
    searches = _Searches(cov, max_iterations)
    if starts == 1 or task.is_warm or cov >= ROUGH:
        return from_starts(task, lambda each: searches.from_start(each, cov), starts, BLUR)
    searches.leader = from_starts(task, searches.rough, starts, BLUR)
    return searches.accurate(task, from_starts(task, searches.rival, starts, BLUR))


class _Searches:
    """The search from each start is rough, and is made accurate only if it may be the best."""

    leader: Outcome  # the best of the rough ones

    def __init__(self, cov: float, max_iterations: int):
        self.cov, self.max_iterations = cov, max_iterations
        self._rough: dict[bytes, Outcome] = {}
        self._accurate: list[tuple[Outcome, Outcome]] = []  # each with the rough one that led to it

    def from_start(self, task: Task, cov: float) -> Outcome:
        found = self._run(task, task.start, cov, is_wary=True)
        if found.converged and (cheapest := _if_failure_is_cheap(task, found)) is not None:
            other = self._run(task, cheapest, cov, is_wary=False)
            if other.converged and _total(task, other) < _total(task, found):
                return other
        return found

    def rough(self, task: Task) -> Outcome:
        if (key := task.start.tobytes()) not in self._rough:
            self._rough[key] = self.from_start(task, ROUGH)
        return self._rough[key]

    def rival(self, task: Task) -> Outcome:
        found = self.rough(task)
        scale = task.scale(found.design)
        room = RIVAL * (abs(task.objective.gradient(found.design)) @ scale + found.risk)
        if not found.converged or _total(task, found) > _total(task, self.leader) + room:
            return found
        for rough, accurate in self._accurate:
            if (abs(rough.design - found.design) <= NEAR * scale).all():
                return accurate
        return self.accurate(task, found)

    def accurate(self, task: Task, found: Outcome) -> Outcome:
        is_done = any(found is accurate for _, accurate in self._accurate)
        if is_done or not (found.converged or _is_marginal(task, found)):
            return found
        last = self._run(task, found.design, self.cov, is_wary=False)
        last.history = found.history + last.history
        self._accurate.append((found, last))
        return last

    def _run(self, task: Task, start: Array, cov: float, is_wary: bool) -> Outcome:
        found = SampledSearch(task, is_wary=is_wary).run(start, cov, self.max_iterations)
        found.figures.pop("corrected_beta", None)  # of a scheme that gave the start, and none did
        return found


def _total(task: Task, outcome: Outcome) -> float:
    return task.objective(outcome.design) + outcome.risk


def _is_marginal(task: Task, outcome: Outcome) -> bool:
    """Whether a rough sample may be all that made the targets seem out of reach."""
    allowed = ndtr(-task.statement.targets(task.responses.names).to_numpy())
    is_far_over = outcome.figures["sampled_pf"] > (1 + 3 * ROUGH) * allowed
    return outcome.infeasible and not is_far_over.any()


def _if_failure_is_cheap(task: Task, found: Outcome) -> Array | None:
    """The cheapest design of all, if it would pay to build that and let it fail."""
    cost = task.problem.failure_cost
    if not (cost and np.isnan(task.statement.events(task.responses.names)[-1].beta)):
        return None
    bounds = task.low, task.high
    least = descend(task.objective, UNCONSTRAINED, found.design, bounds, equalities=task.equalities)
    return least.design if task.objective(least.design) + cost < _total(task, found) else None
