"""The scheme "sampling": the cheapest design by the true probabilities."""

import numpy as np

from rbdo_core.errors import InputError, check_count
from rbdo_core.optimization.by_sampling.search import COV, ROUNDS, SampledSearch
from rbdo_core.optimization.descent.descend import descend
from rbdo_core.optimization.descent.differentiable import WithGradient
from rbdo_core.optimization.descent.restarts import spread_designs
from rbdo_core.optimization.first_order.deterministic import deterministic
from rbdo_core.optimization.task import Outcome, Task
from rbdo_core.reliability.sampling.probability import check_cov

RESTARTS = 3  # after a search that finds nothing feasible
NO_CONSTRAINTS = WithGradient(lambda d: np.empty(0), lambda d: np.empty((0, len(d))))


def sampling(task: Task, *, cov: float = COV, max_iterations: int = ROUNDS) -> Outcome:
    """cov: the coefficient of variation of each probability that shapes the design."""
    cov, max_iterations = check_cov(cov), check_count("max_iterations", max_iterations)
    task.responses.defined(task.means(task.start)[None])
    if not task.responses.reads()[task.statement.space.random].any():
        if task.statement.has_system:
            raise InputError("No constraint takes a random variable, so the system has no risk.")
        return deterministic(task)

    def search_from(start: np.ndarray, is_wary: bool = True) -> Outcome:
        search = SampledSearch(task)
        search.is_wary &= is_wary
        return search.run(start, cov, max_iterations)

    best = search_from(task.start)
    others = spread_designs(task, 100)
    if best.infeasible and (task.low < task.high).any() and not task.is_warm:
        dearest = others[np.argsort(-task.objective.many(others[:10]))]  # and so often the safest
        for start in dearest[:RESTARTS]:
            if not (other := search_from(start)).infeasible:
                return other
    if (
        best.converged
        and best.risk
        and np.isnan(task.statement.events(task.responses.names)[-1].beta)
    ):
        # If failure is cheap, it may pay to build the least that is allowed and let it fail.
        cheapest = descend(
            task.objective, NO_CONSTRAINTS, best.design, (task.low, task.high)
        ).design
        total = task.objective(best.design) + best.risk
        if task.objective(cheapest) + task.problem.failure_cost < total:
            other = search_from(cheapest, is_wary=False)
            if other.converged and task.objective(other.design) + other.risk < total:
                return other
    return best
