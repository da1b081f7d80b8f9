"""The check of a design by sampling, which assumes nothing of how it was found."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from rbdo_core.errors import InputError, check_count, warn_unconverged
from rbdo_core.inputs.space import Space
from rbdo_core.problem import Problem, statement
from rbdo_core.progress import counting
from rbdo_core.reliability.limit_state import LimitState
from rbdo_core.reliability.sampling.estimate import MOST_SAMPLES, Estimate, estimate, generator
from rbdo_core.reliability.sampling.monte_carlo import binomial
from rbdo_core.reliability.sampling.probability import check_cov, failure_centres, sample_until
from rbdo_core.results import Array
from rbdo_core.simulator.differences import jacobian
from rbdo_core.simulator.responses import Responses

MOST_SHARED = 100_000


@counting()
def verify(
    problem: Problem, design: Any, seed: int = 0, *, cov: float = 0.02, samples: int | None = None
) -> pd.DataFrame:
    """The sampled failure probability of each constraint, and of the "system": any of them failing.

    `low` and `high` are a 95 % interval. The verdict is "meets" if it lies below the target,
    "misses" if above, and "borderline" if it holds the target. The system's target is the sum of
    the others, which is all that they promise together.

    A probability near its target is refined to the coefficient of variation `cov`. With `samples`,
    that many Monte Carlo points are drawn and no more. `attrs["evaluations"]` is the cost.
    """
    if not isinstance(problem, Problem) or not problem.constraints:
        raise InputError("verify needs a Problem with constraints, then a design.")
    if samples is not None:
        samples = check_count("samples", samples, least=2, most=MOST_SAMPLES)
    stated = statement(problem)
    space, responses = stated.space_at(getattr(design, "design", design)), stated.responses()
    cov, rng = check_cov(cov), generator(seed)
    responses.defined(space.mean[None])
    targets = ndtr(-stated.betas(responses.names))
    system = _System(responses, space)
    # Twenty draws to a failure at the target clear the constraints that are far from it.
    results = system.count(samples or int(np.clip(20 / targets.min(), 2000, MOST_SHARED)), rng)
    if samples is None:
        _refine(system, results, targets, cov, rng)

    names = [*responses.names, "system (any)" if "system" in responses.names else "system"]
    table = pd.DataFrame(
        [(result.pf, *result.interval) for result in results], names, ["pf", "low", "high"]
    )
    table["target"] = [*targets, min(targets.sum(), 1)]
    cases = [table.low > table.target, table.high <= table.target]
    table["verdict"] = np.select(cases, ["misses", "meets"], "borderline")
    for name, result in zip(names, results, strict=True):
        if not result.converged:
            table.loc[name, "verdict"] = "unknown"
            warn_unconverged(f"The estimate for {name!r} did not converge. {result.message}")
    table.attrs["evaluations"] = responses.evaluations
    return table


def holds_to_rounding(responses: Responses, space: Space) -> Array:
    """Whether each constraint holds at the means, or would if they moved by a millionth."""
    sizes = np.where(space.mean == 0, 1.0, abs(space.mean))
    values = responses(space.mean[None])[0]
    if (values >= 0).all():
        return values >= 0
    slopes = np.nan_to_num(jacobian(responses, space.mean, 1e-6 * sizes))
    return values >= -1e-6 * abs(slopes) @ sizes


class _System(LimitState):
    """All the constraints at once, for sampling only: g is the least of them, each in its scale."""

    def __init__(self, responses: Responses, space: Space):
        super().__init__(responses, space, column=None)
        self.scales = np.ones(len(responses.names))
        self.is_random = np.ones(len(responses.names), dtype=bool)

    def each(self, u: Array, strict: bool) -> Array:
        x = self.physical(u)
        values = self.responses.sample(x)
        if strict:
            self.responses.require(x, ~np.isnan(values))
        return values

    def sample(self, u: Array, *, strict: bool = True) -> Array:
        return (self.each(u, strict) / self.scales)[:, self.is_random].min(axis=1)

    def count(self, samples: int, rng: np.random.Generator) -> list[Estimate]:
        """Monte Carlo on shared points: an estimate for each constraint, then for the system."""
        failures, means = np.zeros(len(self.scales) + 1, dtype=int), self.space.mean[None]
        at_means, varies = self.responses(means)[0], np.zeros(len(self.scales), dtype=bool)
        # An optimum lies on a deterministic constraint, and rounding may put it on either side.
        holds = holds_to_rounding(self.responses, self.space)
        for u in self.draws(samples, rng):
            values = self.each(u, strict=True)
            change = np.nan_to_num(abs(values - at_means), posinf=0).mean(axis=0)
            moves = change > 1e-13 * abs(at_means)
            self.scales, varies = np.where(moves, change, self.scales), varies | moves
            failing = np.where(moves, values <= 0, ~holds)
            failures += np.count_nonzero(np.c_[failing, failing.any(axis=1)], axis=0)
        self.is_random = varies | (holds & (at_means > 0))  # a plateau may still end in failure
        results = [binomial(count, samples, 0) for count in failures]
        for column, result in enumerate(results[:-1]):
            self.is_random[column] &= self.responses.reads(column)[self.space.random].any()
            if not self.is_random[column]:
                results[column] = estimate(result.pf, 0, (result.pf, result.pf), "exact", 0)
        return results


def _refine(
    system: _System, results: list[Estimate], targets: Array, cov: float, rng: np.random.Generator
) -> None:
    centres = [np.empty((0, system.dimension))]
    for column, target in enumerate(targets):
        if results[column].cov > cov and results[column].interval[1] > target / 4:
            g = LimitState(system.responses, system.space, column)
            own = failure_centres(g)
            results[column] = sample_until(g, cov, rng, centres=own, negligible=target / 4)
            centres.append(g.full(own)[:, system.free])

    *parts, whole = results
    low, high = np.array([part.interval for part in parts]).T
    pfs = np.array([part.pf for part in parts])
    if pfs.sum() <= (1 + cov / 2) * pfs.max():  # one constraint is all that matters
        results[-1] = estimate(pfs.max(), cov, (low.max(), high.sum()), "bounds", 0)
        results[-1] = results[-1] if all(part.converged for part in parts) else whole
        return
    if whole.cov > cov:
        whole = sample_until(system, cov, rng, centres=np.vstack(centres))
    if whole.converged:  # a union is at least its largest part, and at most the sum of them
        pf = np.clip(whole.pf, pfs.max(), pfs.sum())
        interval = min(whole.interval[0], pf), max(whole.interval[1], pf)
        whole = estimate(pf, whole.cov, interval, whole.method, 0)
    results[-1] = whole
