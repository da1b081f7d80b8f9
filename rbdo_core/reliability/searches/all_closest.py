"""Every closest point of g = 0: local searches, restarted where probes find g unexpectedly low.

No finite number of evaluations can prove a point the closest. What is guaranteed is that no
evaluation contradicts the answer: a failing point nearer than β always leads to another search.
"""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from rbdo_core.reliability.limit_state import LimitState
from rbdo_core.reliability.searches.closest import quasi_newton
from rbdo_core.reliability.searches.nonsmooth import corner, squeeze
from rbdo_core.reliability.searches.search import (
    FARTHEST,
    KNOWN,
    NEAR_BOUNDARY,
    Search,
    through_noise,
)
from rbdo_core.reliability.searches.sphere import directions, far_probes, unit
from rbdo_core.results import Array

MOST_POINTS = 12
RELEVANT = 2.0  # a point this much further than β is at least 20 times less likely


@dataclass
class Closest:
    points: list[Search]  # the nearest first; none if the search failed or nothing fails
    path: list[Array]
    converged: bool
    message: str


def all_closest(g: LimitState, max_iterations: int = 100) -> Closest:
    """Sets `g.sign` to the sign of β."""
    g.sign = 1.0
    if g.at_origin() == 0:
        return Closest([Search([g.origin], True)], [g.origin], True, "g is 0 at the medians.")
    g.sign = np.sign(g.at_origin())
    explorer = _Explorer(g, max_iterations)
    first = explorer.finish(through_noise(g, lambda: quasi_newton(g, g.origin, max_iterations)))
    if len(first.path) > max_iterations and max_iterations < 20 and not explorer.found:
        return _failed(first)
    if not explorer.found:
        explorer.look_for_failure()
    explorer.restart_from_surprises()
    return explorer.conclude(first)


class _Explorer:
    def __init__(self, g: LimitState, max_iterations: int):
        self.g, self.max_iterations = g, max_iterations
        self.found: list[Search] = []
        self.stuck: list[Search] = []

    @property
    def beta(self) -> float:
        return self.found[0].radius if self.found else np.inf

    @property
    def leeway(self) -> float:
        """How much nearer than β a point may fail: noise reaches that far on the two of them."""
        return max(2.5 * NEAR_BOUNDARY, 6 * self.g.noise.blur)

    def search_from(self, start: Array) -> Search:
        return self.finish(quasi_newton(self.g, start, self.max_iterations, self.found))

    def finish(self, search: Search) -> Search:
        promising = search.u.any() and search.radius < self.beta + RELEVANT / 2
        if not search.converged and search.message != KNOWN and promising:
            at_corner = corner(self.g, search.u, min(self.max_iterations, 40))
            if at_corner.converged:
                at_corner.path[:1] = search.path
                search = at_corner
        self.keep(search)
        return search

    def keep(self, search: Search) -> None:
        # On the far side of a failing region g rises outwards: there is a nearer point behind it.
        if search.converged and (not search.smooth or self.g.gradient(search.u) @ search.u <= 0):
            everything = sorted([*self.found, search], key=lambda s: s.radius)
            self.found = []
            for candidate in everything:
                if not candidate.meets(self.found, self.g.wobble):
                    self.found.append(candidate)
        elif search.message != KNOWN:
            self.stuck.append(search)

    def nearest_failure(self) -> Array | None:
        points, values = self.g.visited()
        failing = points[values <= 0]
        return failing[norm(failing, axis=1).argmin()] if len(failing) else None

    def look_for_failure(self) -> None:
        """With no lead from the origin, probe ever wider spheres, and search from their lows."""
        probes = directions(self.g.dimension, 16)
        for radius in (1, 2, 3.5, 5, 8, 16, FARTHEST - 1):
            values = self.g.many(radius * probes)
            if radius in (2, 5) or (values <= 0).any():
                for i in np.argsort(values)[:2]:
                    if not self.found and np.isfinite(values[i]):
                        self.search_from(radius * probes[i])
            failure = self.nearest_failure()
            if self.found or (failure is not None and norm(failure) <= radius):
                return

    def restart_from_surprises(self) -> None:
        probed = np.inf
        while True:
            failure = self.nearest_failure()
            radius = min(self.beta, np.inf if failure is None else float(norm(failure)))
            if not 0 < radius < 0.8 * probed:  # a much nearer point calls for nearer probes
                return
            self.restart(self.probes(radius), least=0.05, patience=4)
            self.restart(far_probes(self.g.dimension, radius), least=10, patience=2)
            probed = radius

    def restart(self, probes: Array, least: float, patience: int) -> None:
        """Search from the most surprising probes, until `patience` of them find nothing new."""
        while len(probes) and patience and len(self.found) < MOST_POINTS:
            surprise = self.surprise(probes)
            if surprise.max() < least:
                return
            start, before = probes[surprise.argmax()], (len(self.found), round(self.beta, 3))
            self.search_from(start)
            patience -= before == (len(self.found), round(self.beta, 3))
            probes = probes[norm(probes - start, axis=1) > 0.5 * norm(start)]

    def probes(self, radius: float) -> Array:
        """A sphere beyond the radius for other regions, and two within it for islands."""
        outer, middle, inner = np.split(directions(self.g.dimension, 36), [-22, -8])
        if self.g.dimension <= 3:
            middle = np.vstack([middle, outer[: 2 * self.g.dimension]])
        beyond = min(max(1.3 * radius, radius + 0.7), FARTHEST)
        return np.vstack([beyond * outer, 0.95 * radius * middle, 0.6 * radius * inner])

    def surprise(self, probes: Array) -> Array:
        """How much lower g is at each probe than the planes through the known points predict."""
        level = self.g.many(probes) / self.g(self.g.origin)
        expected = np.ones(len(probes))
        if self.found:
            points = np.array([search.u for search in self.found])
            expected = (1 - probes @ points.T / (points**2).sum(axis=1)).min(axis=1)
        # Beyond a known plane a failure is no news, however deep. Before it, it is the best lead.
        surprise = np.where(level <= 0, 10 + 1 / norm(probes, axis=1), np.tanh(expected - level))
        if self.found:
            beside = (unit(probes) @ unit(points).T).max(axis=1) > 0.95
            surprise[beside & ((level > 0) | (norm(probes, axis=1) > self.beta))] = 0
        return np.where((expected > 0) & np.isfinite(level), surprise, 0)

    def conclude(self, first: Search) -> Closest:
        for _ in range(3):
            failure = self.unexplained_failure()
            if failure is None:
                break
            search = squeeze(self.g, failure)
            polished = quasi_newton(self.g, search.u, min(self.max_iterations, 10))
            smooth = polished.converged and polished.radius < search.radius + self.leeway
            self.keep(polished if smooth else search)
            if not (smooth or search.converged):
                return _failed(search)
        if self.unexplained_failure() is not None:
            return _failed(first.ends(False, "it keeps finding nearer failures"))
        if not self.found:
            return self.nothing_fails(first)
        points = [search for search in self.found if search.radius < self.beta + RELEVANT]
        return Closest(points, points[0].path, True, _describe(points))

    def unexplained_failure(self) -> Array | None:
        for search in self.stuck:  # one that stopped short of g = 0 may have failure just ahead
            if 0 < search.radius < min(self.beta / 1.02, FARTHEST / 1.3):
                self.g.many(np.outer([1.02, 1.1, 1.3], search.u))
        failure = self.nearest_failure()
        if failure is not None and norm(failure) < self.beta - self.leeway:
            return failure
        return None

    def nothing_fails(self, first: Search) -> Closest:
        values = self.g.visited()[1]
        if np.isnan(values).any():
            return _failed(first.ends(False, "g never changes sign where it is defined"))
        if len(first.path) > self.max_iterations and values.min() < 1e-6 * values[0]:
            return _failed(first)
        verdict = "Failure is impossible" if self.g.sign > 0 else "Failure is certain"
        message = (
            f"{verdict}, as far as a search can tell: out to {FARTHEST - 1:g} standard deviations "
            f"g came no nearer to 0 than {self.g.sign * values.min():.4g}."
        )
        return Closest([], first.path, True, message)


def _failed(search: Search) -> Closest:
    return Closest([], search.path, False, f"The search stopped because {search.message}.")


def _describe(points: list[Search]) -> str:
    message = "Found the closest point, and probes found no other."
    if len(points) > 1:
        message = (
            f"Found {len(points)} locally closest points. pf counts the nearest alone, so check it "
            "with failure_probability."
        )
    if not points[0].smooth:
        message += " g has a kink or a jump there, which makes pf a rough guide."
    return message
