"""The true evaluations of a run, the surrogates fitted to them, and where the model fails."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from rbdo_core.errors import ModelError
from rbdo_core.optimization.by_kriging.box import box
from rbdo_core.optimization.task import Task
from rbdo_core.results import Array
from rbdo_core.surrogate.designs import latin_hypercube
from rbdo_core.surrogate.warped import WarpedKriging

Fit: TypeAlias = Callable[[Array, Array, str], Any]  # a surrogate, from x, y and the name of y

SPARE_POINTS = 2  # beyond those that fix a plane; they give the first estimate of its error
SAME = 1e-6  # of the box: a point this near an evaluated one would teach nothing


class Samples:
    """Kept in `task.responses`, so that a second run on the same task goes on from the first.

    `fit` makes a surrogate in place of the warped kriging.
    """

    def __init__(self, task: Task, budget: int | None = None, fit: Fit | None = None):
        self.task, self.responses = task, task.responses
        self.low, self.high = box(task, 3.0)
        self.inputs = np.flatnonzero(self.responses.reads() & (self.low < self.high))
        self.first_batch = len(self.inputs) + 1 + SPARE_POINTS
        self.budget = budget or 40 + 20 * len(self.inputs)
        self._fit = fit
        self._models: dict[int, tuple[int, Any]] = {}  # with the count of points that each has seen

    @property
    def left(self) -> int:
        """An objective that is an output needs one last evaluation, at the design itself."""
        return self.budget - self.responses.evaluations - self.task.objective.is_output

    def begin(self) -> bool:
        """Evaluate the start and a Latin hypercube. False if the budget ends before enough work."""
        task, rng = self.task, np.random.default_rng(self.task.seed)
        while (missing := min(self.first_batch - len(self.working()), self.left)) > 0:
            is_first = not self.responses.evaluations
            x = np.tile(task.means(task.start), (missing, 1))
            x[is_first:, self.inputs] = self._scattered(missing - is_first, rng)
            try:
                self.responses(x.clip(*self.responses.limits))
            except ModelError:  # not one point has worked yet
                if self.responses.evaluations >= min(3 * self.first_batch, self.budget):
                    raise
        return len(self.working()) >= self.first_batch

    def _scattered(self, count: int, rng: np.random.Generator) -> Array:
        """Design variables within their bounds; the others within two standard deviations."""
        low, high = box(self.task, 2.0)
        low[self.task.columns], high[self.task.columns] = self.task.low, self.task.high
        shares = latin_hypercube(count, len(self.inputs), rng)
        return low[self.inputs] + (high - low)[self.inputs] * shares

    @property
    def x(self) -> Array:
        return self.responses.remembered[0]

    @property
    def failed(self) -> Array:
        return np.asarray(~np.isfinite(self.responses.remembered[1]).all(axis=1))

    def working(self) -> Array:
        return self.x[~self.failed]

    def models(self) -> list[Any]:
        """Of each constraint, and then of the objective if it is an output."""
        return [self.model(column) for column in range(self.responses.remembered[1].shape[1])]

    def model(self, column: int) -> Any:
        x, y = self.responses.remembered
        defined = np.isfinite(y[:, column])
        seen, model = self._models.get(column, (None, None))
        if seen == defined.sum():
            return model
        if self._fit:
            model = self._fit(x, y[:, column], [*self.responses.names, "objective"][column])
        else:
            read = self.responses.reads(column)[self.inputs]
            inputs, region = self.inputs[read] if read.any() else self.inputs, (self.low, self.high)
            model = WarpedKriging(x[defined], y[defined, column], region, inputs, model)
        self._models[column] = defined.sum(), model
        return model

    def may_work(self, points: Array, allowance: float = 1.0) -> Array:
        """Whether a working point is nearer than `allowance` times the nearest failure."""
        works, distances = ~self.failed, self._distances(points)
        failure = distances[:, ~works].min(1, initial=np.inf)
        return distances[:, works].min(1) <= allowance * failure

    def evaluate_near(self, wanted: Array) -> bool:
        """Evaluate the point, or what the limits and the failures allow. False if that is no news.

        Stepping back just into the ground of a working point bisects the edge of a failing region.
        """
        limits, working = self.responses.limits, self.working()
        inside = wanted.clip(*limits)
        for aim in (inside, 2 * inside - wanted):  # the mirror image shows the slope at a limit
            refuge = working[self._distances(aim[None], working).argmin()]
            path = (aim + np.linspace(0, 1, 21)[:, None] * (refuge - aim)).clip(*limits)
            x = path[[self.may_work(path).argmax()]]
            if self._distances(x).min() > max(SAME, self._distances(x, wanted[None]).item() / 5):
                self.responses(x)
                return True
        return False

    def _distances(self, points: Array, others: Array | None = None) -> Array:
        others = self.x if others is None else others
        width = (self.high - self.low)[self.inputs]
        return cdist(points[:, self.inputs] / width, others[:, self.inputs] / width)
