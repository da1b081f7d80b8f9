"""The Choi problem, against OpenTURNS's FORM inside scipy's SLSQP.

The peer is given what a careful user would: a feasible start, analytic design gradients from each
design point, a search that begins at the last design point, and one analysis for each design.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
import openturns as ot
from scipy.optimize import minimize

import rbdo_core as rb
from benchmarks.measure import Row, race, timed
from rbdo_core.results import Array
from rbdo_core.study.boundary_runs import bounds, epsilon

CHOI = rb.examples.choi()
STD, START = CHOI.variables["x1"].start.std, [CHOI.variables[x].value for x in ("x1", "x2")]


def openturns() -> tuple[Array, int]:
    """The design, and the number of calls of a constraint."""
    limits = [ot.PythonFunction(2, 1, lambda x, g=g: [g(*x)]) for g in CHOI.constraints.values()]
    starts = [START] * len(limits)

    @cache
    def indices(*means: float) -> tuple[Array, Array]:
        inputs, betas, slopes = ot.RandomVector(ot.Normal(means, [STD] * 2)), [], []
        for i, g in enumerate(limits):
            solver = ot.AbdoRackwitz()
            solver.setStartingPoint(starts[i])
            event = ot.ThresholdEvent(ot.CompositeRandomVector(g, inputs), ot.Less(), 0.0)
            analysis = ot.FORM(solver, event)
            analysis.run()
            result = analysis.getResult()
            starts[i] = result.getPhysicalSpaceDesignPoint()
            betas.append(result.getGeneralisedReliabilityIndex())
            slopes.append(-np.array(result.getStandardSpaceDesignPoint()) / (betas[-1] * STD))
        return np.array(betas) - CHOI.beta, np.array(slopes)

    found = minimize(
        lambda d: CHOI.objective(*d),
        START,
        method="SLSQP",
        bounds=bounds("choi").T,
        constraints={
            "type": "ineq",
            "fun": lambda d: indices(*d)[0],
            "jac": lambda d: indices(*d)[1],
        },
    )
    return found.x, sum(g.getEvaluationCallsNumber() for g in limits)


def rows() -> Iterator[Row]:
    ot.Log.Show(ot.Log.NONE)
    ours, found = timed(lambda: rb.solve(CHOI), 9)
    peer, (design, calls) = timed(openturns, 9)
    accuracy = f"objective {found.objective:.5f} and {CHOI.objective(*design):.5f}"
    yield race("`solve` on Choi", ours, "OpenTURNS", peer, "≤ 1", accuracy)
    for each in (found, rb.solve(CHOI, "adaptive")):
        counts = f"{each.evaluations}", f"OpenTURNS {calls:,}", f"{each.evaluations / calls:.2g}"
        apart = f"{abs(epsilon('choi', each.design) - epsilon('choi', design)):.4f} % apart"
        yield Row(f'`solve` on Choi by "{each.method}", evaluations', *counts, "small", apart)
