"""A user's function, with what the methods must know to call it safely."""

import inspect
import math
import numbers
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any

import numpy as np

from rbdo_core.errors import InputError, ModelError, check_count, suggestion
from rbdo_core.inputs.calls import Function, arguments, call_many, call_one
from rbdo_core.inputs.journal import Journal, Outcome
from rbdo_core.results import Array

Point = dict[str, float]


class Model:
    """A simulator. It goes wherever a function does.

    vectorized: True if it takes arrays, False if it must only see single numbers, None to find out.
    limits:     {"x": (low, high)}. It is never called outside them.
    jobs:       how many independent points to evaluate at once, in processes; -1 for every core.
    journal:    a file that keeps each evaluation as it finishes, and answers it from then on.
    """

    def __init__(
        self,
        function: Function,
        *,
        vectorized: bool | None = None,
        limits: Mapping[str, tuple[float, float]] | None = None,
        jobs: int = 1,
        journal: str | os.PathLike[str] | None = None,
    ):
        if not callable(function):
            raise InputError(f"A function is needed, not {function!r}.")
        if vectorized not in (None, True, False):
            raise InputError(f"vectorized must be True, False or None, not {vectorized!r}.")
        if not isinstance(limits, Mapping | None):
            raise InputError('limits must be a dict, such as {"x": (0, 10)}.')
        self.function, self.vectorized = function, vectorized
        self.limits = {name: _check_limits(name, pair) for name, pair in (limits or {}).items()}
        self.jobs = -1 if jobs == -1 else check_count("jobs", jobs, most=1024)
        self.journal = None if journal is None else Path(journal)
        self._opened: Journal | None = None
        self._wrap: Callable[..., Any] = {True: np.atleast_1d, False: float, None: np.float64}[
            vectorized
        ]
        self._has_answered = False
        # A journal or several jobs mark a simulator: no evaluation is spent on trying arrays.
        is_simulator = journal is not None or self.jobs != 1
        self._takes_arrays = not is_simulator if vectorized is None else vectorized

    def __call__(self, *args: float, **variables: float) -> float | dict[str, float]:
        """One evaluation, within the limits and through the journal."""
        point = dict(zip(inspect.signature(self.function).parameters, args, strict=False))
        point |= variables
        names = self._bind(list(point), "The model")
        (outcome,) = self._pointwise([{name: point[name] for name in names}])
        if isinstance(outcome, str):
            raise ModelError(f"The model failed at {describe(point)}: {outcome}.")
        return outcome.get("", outcome)

    def __repr__(self) -> str:
        return f"Model({getattr(self.function, '__name__', 'function')})"

    def _bind(self, variables: Sequence[str], what: str) -> list[str]:
        """The variables that it reads, having checked its limits and journal against them."""
        names = arguments(self.function, variables, what)
        for name in self.limits:
            if name not in names:
                raise InputError(
                    f"{what} has limits for {name!r}, which it does not take. "
                    + suggestion(name, names)
                )
        if self.journal:
            self._opened = Journal(self.journal, names)
        return names

    def _batch(self, columns: Mapping[str, Array], count: int) -> dict[str, Array] | None:
        """The outputs from one call on arrays; None if the points must go one by one."""
        inside = all(
            low <= columns[name].min() and columns[name].max() <= high
            for name, (low, high) in self.limits.items()
        )
        if not (self._takes_arrays and inside) or self.journal or self.jobs != 1:
            return None
        outputs = call_many(self.function, columns, count, trusted=bool(self.vectorized))
        self._takes_arrays = outputs is not None or bool(self.vectorized)
        return outputs

    def _pointwise(self, points: list[Point]) -> list[Outcome]:
        outcomes = {i: known for i, point in enumerate(points) if (known := self._known(point))}
        for i, outcome in self._run({i: p for i, p in enumerate(points) if i not in outcomes}):
            outcomes[i] = outcome
            if self._opened:
                self._opened.record(points[i], outcome)
        return [outcomes[i] for i in range(len(points))]

    def _known(self, point: Point) -> Outcome | None:
        for name, (low, high) in self.limits.items():
            if not low <= point[name] <= high:
                return f"{name!r} is outside the model's limits ({low:g}, {high:g})"
        outcome = self._opened.get(point) if self._opened else None
        if isinstance(outcome, str):
            return f"{outcome} (from the journal {self.journal}: delete its line to try again)"
        return outcome

    def _run(self, points: dict[int, Point]) -> Iterator[tuple[int, Outcome]]:
        """Each point's outcome, as soon as it is finished."""
        if self.jobs == 1 or len(points) < 2:
            yield from ((i, self._one(point)) for i, point in points.items())
            return
        from joblib import Parallel, delayed

        # joblib would group quick calls, and a kill would then lose the finished ones of a group.
        group = 1 if self.journal else "auto"
        pool = Parallel(self.jobs, return_as="generator_unordered", batch_size=group)
        numbered = delayed(lambda i, *call: (i, call_one(*call)))
        try:
            yield from pool(numbered(i, self.function, p, self._wrap) for i, p in points.items())
        except BrokenExecutor as error:
            raise ModelError(
                "A process that evaluated the model died. Run a simulator that can crash so hard "
                "as a separate program, with subprocess.run(..., check=True)."
            ) from error

    def _one(self, point: Point) -> Outcome:
        outcome = call_one(self.function, point, self._wrap)
        may_need_arrays = self.vectorized is None and self._takes_arrays and not self._has_answered
        if may_need_arrays and str(outcome).startswith(("TypeError", "IndexError", "AxisError")):
            as_arrays = call_one(self.function, point, np.atleast_1d)
            if not isinstance(as_arrays, str):
                self._wrap, outcome = np.atleast_1d, as_arrays
        self._has_answered |= not isinstance(outcome, str)
        return outcome


def describe(point: Mapping[str, float]) -> str:
    shown = [f"{name} = {value:.6g}" for name, value in point.items()]
    return ", ".join(shown[:12]) + (", …" if shown[12:] else "")


def _check_limits(name: str, pair: Any) -> tuple[float, float]:
    if np.shape(pair) == (2,):
        low = -math.inf if pair[0] is None else pair[0]
        high = math.inf if pair[1] is None else pair[1]
        if isinstance(low, numbers.Real) and isinstance(high, numbers.Real) and low < high:
            return float(low), float(high)
    raise InputError(f"The limits of {name!r} must be (low, high) with low < high, not {pair!r}.")
