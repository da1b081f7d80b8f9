"""The optimum on the surrogates, found quickly because the last one is a good start."""

from collections.abc import Sequence

import numpy as np

from rbdo_core.optimization.by_kriging.margins import Frozen, Margins
from rbdo_core.optimization.by_kriging.optimum import CANDIDATES, ON_BOUNDARY, Optimiser
from rbdo_core.optimization.by_kriging.spheres import Lows, Spheres
from rbdo_core.optimization.descent.differentiable import Smooth
from rbdo_core.optimization.task import Task
from rbdo_core.results import Array

SCREENED = 4000  # pairs of a candidate design and a constraint, which bounds a screening's time
LEAST_CANDIDATES = 40
CYCLES = 4  # two or three settle an ordinary problem; a curved one may never settle
SETTLED = ON_BOUNDARY / 10  # in the index: what a cycle may leave for the next to correct


class QuickOptimiser(Optimiser):
    """`stale` constraints are far from mattering: each is sought only where it was last lowest."""

    def __init__(self, task: Task):
        count = SCREENED // max(len(task.responses.names), 1)
        super().__init__(task, int(np.clip(count, LEAST_CANDIDATES, CANDIDATES)))
        self.stale: Sequence[int] = ()
        self.is_exact = True  # whether to end with the double loop, even if the cycles settle
        self._directions = np.empty(0)

    def scan(self, spheres: Spheres) -> Lows:
        columns = np.arange(len(spheres.models))
        if not len(self.stale):
            self._directions = spheres.least_all_round(columns).directions
        elif len(fresh := np.delete(columns, self.stale)):
            self._directions[fresh] = spheres.least_all_round(fresh).directions
        lows = spheres.lowest(columns, self._directions)
        self._directions = lows.directions.copy()
        return lows

    def descend(self, objective: Smooth, margins: Margins, start: Array) -> tuple[Array, bool, str]:
        """SORA's cycles, which hold each most probable point still while the design moves."""
        design = start
        for _ in range(CYCLES):
            frozen = Frozen(margins, design)
            design, converged, message = super().descend(objective, frozen, design)
            promised, found = np.minimum(frozen(design), 0), margins(design)
            # Far from feasible, a small share of the shortfall is as good as nothing.
            if (promised - found < SETTLED * margins.units(design) - promised / 100).all():
                if not (self.is_exact and converged):
                    return design, converged, message
                break
        return super().descend(objective, margins, design)
