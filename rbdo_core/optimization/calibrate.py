"""Correct each constraint's target until its sampled failure probability meets the user's."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from rbdo_core.optimization.task import Outcome, Task
from rbdo_core.reliability.limit_state import LimitState
from rbdo_core.reliability.sampling.estimate import Estimate, estimate
from rbdo_core.reliability.sampling.probability import sample_until
from rbdo_core.simulator.model import Model
from rbdo_core.simulator.responses import Responses

# A sampled probability within 2 % of the target, and two standard errors of 0.6 %, make about 3 %.
WITHIN = 0.02
COV = 0.006
ROUNDS = 12


def calibrated(task: Task, scheme: Callable[[Task], Outcome]) -> Outcome:
    """Solve, sample, move each target by what its β was out, and solve again."""
    outcome = scheme(task)
    wanted, history = task.betas, outcome.history
    first_cost, first_evaluations = task.objective(outcome.design), task.responses.evaluations
    before = None
    for round_ in range(1, ROUNDS + 1):
        if not outcome.converged:
            outcome.message = f"Round {round_} of the calibration failed. {outcome.message}"
            break
        sampled = [_sample(task, outcome, j, ndtr(-beta)) for j, beta in enumerate(wanted)]
        pf, reached = np.array([(each.pf, each.beta) for each in sampled]).reshape(-1, 2).T
        outcome.figures |= {"corrected_beta": task.betas, "sampled_pf": pf}
        is_random = np.array([each.method != "exact" for each in sampled], dtype=bool)
        binds = np.asarray(outcome.figures["active"], dtype=bool) & is_random
        excess = pf / ndtr(-wanted) - 1
        off = (excess > WITHIN) | (binds & (excess < -WITHIN) & (task.betas > 0))
        doubts = [each.message for each in sampled if not each.converged]
        if doubts or (off.any() and round_ == ROUNDS):
            outcome.converged = False
            blame = doubts[0] if doubts else task.blame(np.flatnonzero(off)).strip()
            outcome.message = f"The calibration stopped after {round_} rounds. {blame}"
        if not (outcome.converged and off.any()):
            break

        # A target moves its sampled β about one for one. Two rounds measure the true rate.
        rate = np.ones(len(wanted))
        if before is not None:
            moved = task.betas - before[0]
            finite = np.isfinite(reached) & np.isfinite(before[1])
            known = binds & before[2] & (abs(moved) > 0.02) & finite
            rate[known] = np.clip((reached[known] - before[1][known]) / moved[known], 0.3, 3)
        before = task.betas, reached, binds
        step = np.clip((wanted - reached) / rate, -1, 1) * (off | binds)
        step[off & ~binds] = np.maximum(step[off & ~binds], 0.1)  # it must first catch up
        task.shift = np.maximum(task.shift + step, -wanted)
        task.start, task.is_warm = outcome.design, True
        outcome = scheme(task)
        history += outcome.history

    if outcome.converged:
        outcome.message = (
            f"Calibrated by sampling in {round_} rounds, which moved the objective from "
            f"{first_cost:.5g} to {task.objective(outcome.design):.5g} and took "
            f"{task.responses.evaluations - first_evaluations:,} of the evaluations."
        )
    outcome.history = history
    return outcome


def _sample(task: Task, outcome: Outcome, column: int, target: float) -> Estimate:
    space, rng = task.space(outcome.design), np.random.default_rng([task.seed, column])
    g = LimitState(task.responses, space, column)
    if g.dimension and outcome.stand_in:
        surrogate = outcome.stand_in(column, outcome.design)
        model = Model(lambda **x: surrogate(np.column_stack(list(x.values()))), vectorized=True)
        g = LimitState(Responses(model, space.names), space)
    if g.dimension:
        values = g.sample(next(g.draws(100, rng)))
        if np.ptp(values) > 1e-13 * abs(values[0]) or not outcome.figures["active"][column]:
            return sample_until(g, COV, rng, negligible=target * 0.8)
    return estimate(0, 0, (0, 0), "exact", 0)  # deterministic, and the scheme has met it
