"""Carry a scheme's design on to the optimum of the sampled probabilities."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_core.optimization.by_sampling.search import SampledSearch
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
    """Sampling goes on from wherever the scheme ends: on its surrogates, if it has any."""
    first = scheme(task)
    if (
        "sampled_pf" in first.figures
        or not task.responses.reads()[task.statement.space.random].any()
    ):
        return _with_nothing_to_correct(task, first)
    if first.stand_in and not first.on_fits:
        return _by_targets(task, scheme, first)
    spent = task.responses.evaluations
    if first.on_fits and not first.converged:
        return replace(first, message=f"The calibration could not begin. {first.message}")
    last = first.on_fits() if first.on_fits else SampledSearch(task).run(first.design)

    costs = task.objective(first.design), task.objective(last.design)
    message = f"The calibration failed. {last.message}"
    if last.converged:
        message = (
            f"Calibrated by sampling, which moved the objective from {costs[0]:.5g} to "
            f"{costs[1]:.5g} and took {task.responses.evaluations - spent:,} of the evaluations. "
            f"{last.message}"
        )
    figures = _figures(task, first, last)
    return replace(last, message=message, history=first.history + last.history, figures=figures)


def _figures(task: Task, first: Outcome, last: Outcome) -> dict[str, Any]:
    """The scheme's columns, as sampling finds them at the last design, then sampling's own."""
    pf = last.figures["sampled_pf"]
    sampled = last.figures | {"pf": pf, "beta": -ndtri(pf)}
    was_at_target = np.logical_and(first.figures.get("active", False), first.converged)
    return {name: sampled.get(name, column) for name, column in first.figures.items()} | {
        "corrected_beta": np.where(was_at_target, sampled["corrected_beta"], task.betas),
        "sampled_pf": pf,
        "cov": sampled["cov"],
    }


def _with_nothing_to_correct(task: Task, outcome: Outcome) -> Outcome:
    """The scheme has sampled already, or no constraint is random."""
    if "sampled_pf" not in outcome.figures and outcome.converged:
        outcome.figures |= {"corrected_beta": task.betas, "sampled_pf": np.zeros(len(task.betas))}
    return outcome


def _by_targets(task: Task, scheme: Callable[[Task], Outcome], outcome: Outcome) -> Outcome:
    """Solve, sample, move each target by what its β was out, and solve again."""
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
