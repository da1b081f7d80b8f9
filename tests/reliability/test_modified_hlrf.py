from itertools import pairwise

import numpy as np
import pytest

import rbdo_core as rb

STANDARD = {name: rb.Normal(0, std=1) for name in ("u1", "u2", "u3")}


def test_sqp_is_not_handed_the_hlrf_point():
    def plane(u1, u2):
        return 9 - 3 * u1 - 4 * u2

    paths = {m: rb.inverse_form(plane, STANDARD, 3, m).history for m in ("hlrf", "sqp")}
    assert paths["sqp"].distance[1] < paths["hlrf"].distance[1] == pytest.approx(3)
    assert paths["sqp"].g.iloc[-1] == pytest.approx(9 - 5 * 3)


def test_sqp_ends_on_the_sphere_when_g_is_lower_inside():
    def bowl(u1, u2):
        return (u1 - 0.6) ** 2 + (u2 - 0.8) ** 2

    assert rb.inverse_form(bowl, STANDARD, 3, "sqp").value == pytest.approx((3 - 1) ** 2)


def test_each_arc_sets_out_along_the_steepest_feasible_direction():
    bends, lean = np.array([0, 1, 0.4]), np.array([1, 0.2, 0.3])

    def valley(u1, u2, u3):
        return 5 - lean @ [u1, u2, u3] + bends @ np.square([u1, u2, u3])

    found = rb.inverse_form(valley, STANDARD, 3, "modified-hlrf")
    path = found.history[list(STANDARD)].to_numpy()
    assert found.converged
    assert len(path) > 5
    for u, following in pairwise(path[2:6]):
        across = np.eye(3) - np.outer(u, u) / 9
        step, downhill = across @ following, across @ (lean - 2 * bends * u)
        assert step / np.linalg.norm(step) == pytest.approx(
            downhill / np.linalg.norm(downhill), abs=1e-3
        )
        assert valley(*following) < valley(*u)


@pytest.mark.parametrize(
    "g",
    [
        lambda u1, u2: 3.5 - u1 - 0.4 * u2**2,
        lambda u1, u2: (10 + 5 * u1) ** 3 + (9.9 + 5 * u2) ** 3 - 18,
    ],
)
def test_sqp_does_not_stop_on_the_ridge_between_two_valleys(g):
    angle = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    ring = g(3 * np.cos(angle), 3 * np.sin(angle))
    valleys = ring[(ring < np.roll(ring, 1)) & (ring < np.roll(ring, -1))]
    found = rb.inverse_form(g, STANDARD, 3, "sqp")
    assert abs(valleys - found.value).min() < 1e-3
