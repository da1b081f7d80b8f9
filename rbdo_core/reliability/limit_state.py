"""One constraint as a function g(u) of independent standard normal variables."""

from collections.abc import Iterator

import numpy as np

from rbdo_core.errors import InputError
from rbdo_core.inputs.nataf import Correlation
from rbdo_core.inputs.space import Space
from rbdo_core.inputs.variables import Variables
from rbdo_core.results import Array
from rbdo_core.simulator.calls import Function
from rbdo_core.simulator.differences import is_rounded, jacobian
from rbdo_core.simulator.responses import Responses

# Steps of finite differences, in standard deviations.
FINE_STEP = 1e-5
COARSE_STEP = 3e-2  # central, for a model whose output is rounded or noisy

BATCH = 2**17  # numbers drawn at a time: memory stays flat, and a batch stays in the cache
# Once a block this large has been freed, glibc keeps a batch's memory for the next one. Otherwise
# it hands it back to the system each time, which takes as long as the sampling.
np.empty(8 * BATCH)


class LimitState:
    """u has an entry for each random variable that can reach the constraint, and no others.

    With no `column`, for each that can reach any of the constraints.
    """

    def __init__(
        self, responses: Responses, space: Space, column: int | None = 0, coarse: bool = False
    ):
        self.responses, self.space, self.coarse = responses, space, coarse
        self.column = column or 0
        self._read = responses.reads(column if responses.names else None)[space.random]
        reach = self._read if space.factor is None else space.factor[self._read].any(axis=0)
        self.free = np.flatnonzero(reach)
        self.dimension = len(self.free)
        self.origin = np.zeros(self.dimension)
        self.sign = 1.0  # -1 makes the safe side the one to search for
        self._values: dict[bytes, float] = {}
        self._gradients: dict[bytes, tuple[Array, Array]] = {}

    @classmethod
    def of(cls, g: Function, variables: Variables, correlation: Correlation) -> "LimitState":
        if not callable(g):
            raise InputError(f"g must be one function of the variables, not a {type(g).__name__}.")
        space = Space(variables, correlation)
        state = cls(Responses(g, space.names, single=True), space)
        if not state.dimension:
            raise InputError("g takes no random variable, so it has no probability of failure.")
        return state

    def __call__(self, u: Array) -> float:
        """NaN where the model is undefined."""
        if u.tobytes() not in self._values:
            self.many(u[None])
        return self.sign * self._values[u.tobytes()]

    def many(self, u: Array) -> Array:
        values = self._at(self.physical(u))[:, 0]
        self._values.update(zip([row.tobytes() for row in u], values.tolist(), strict=True))
        return self.sign * values

    def at_origin(self) -> float:
        """The value at the medians, without which no search can start."""
        value = self(self.origin)
        x = self.physical(self.origin[None])
        self.responses.require(x, np.isfinite([value]), [self.column])
        return value

    def gradient(self, u: Array) -> Array:
        return self.sign * self._both_gradients(u)[0]

    def physical_gradient(self, u: Array) -> Array:
        """∂g/∂x of the random variables, from the same evaluations as `gradient`."""
        return self._both_gradients(u)[1]

    def detect_rounding(self) -> None:
        if is_rounded(self._at, self.physical(self.origin), self._steps(self.origin)):
            self.coarse = True
            self._gradients.clear()

    def sample(self, u: Array, *, strict: bool = True) -> Array:
        """The values at many points. A NaN is an error if `strict`: it must not pass for safe."""
        x = self.physical(u)
        columns = [self.column] if self.responses.names else None
        values = self.responses.sample(x, columns)[:, 0]
        if strict:
            self.responses.require(x, ~np.isnan(values), [self.column])
        return values

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        """Standard normal points, a batch at a time."""
        size = max(BATCH // len(self.space.names), 4096)
        for done in range(0, count, size):
            yield rng.standard_normal((self.dimension, min(size, count - done))).T

    def full(self, u: Array) -> Array:
        """u with zeros for the variables that cannot reach the constraint."""
        if self.dimension == self.space.dimension:
            return u
        full = np.zeros((*u.shape[:-1], self.space.dimension), order="F")
        full[..., self.free] = u
        return full

    def physical(self, u: Array) -> Array:
        return self.space.to_physical(self.full(u))

    def visited(self) -> tuple[Array, Array]:
        """Every point of a search so far, differences aside, and its value."""
        u = np.frombuffer(b"".join(self._values)).reshape(len(self._values), self.dimension)
        return u, self.sign * np.array(list(self._values.values()))

    def is_undefined_near(self, u: Array) -> bool:
        points, values = self.visited()
        return bool((np.linalg.norm(points[np.isnan(values)] - u, axis=1) < 0.01).any())

    @property
    def calls(self) -> tuple[int, int]:
        """How many values and how many gradients were asked for."""
        return len(self._values), len(self._gradients)

    def _at(self, x: Array) -> Array:
        values = self.responses(x)[:, [self.column]]
        return np.where(np.isfinite(values), values, np.nan)

    def _steps(self, u: Array) -> Array:
        space = self.space
        # A bounded law flattens in its tails, where a step that followed it would vanish.
        spread = np.maximum(space.slopes(self.full(u)), 1e-3 * space.stds)
        steps = np.zeros(len(space.names))
        size = np.maximum(
            spread * (COARSE_STEP if self.coarse else FINE_STEP),
            1e-11 * abs(space.mean[space.random]),
        )
        steps[space.random] = size * self._read
        return steps

    def _both_gradients(self, u: Array) -> tuple[Array, Array]:
        key = u.tobytes()
        if key not in self._gradients:
            by_x = jacobian(self._at, self.physical(u), self._steps(u), central=self.coarse)[0]
            by_u = self.space.standard_gradient(self.full(u), by_x)[self.free]
            self._gradients[key] = by_u, by_x
        return self._gradients[key]
