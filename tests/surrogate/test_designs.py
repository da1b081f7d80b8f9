from itertools import product

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from rbdo_core.surrogate.designs import full_factorial, latin_hypercube


def test_a_full_factorial_has_every_combination_of_levels():
    assert full_factorial(3, 2).tolist() == [list(p) for p in product([0, 0.5, 1], repeat=2)]


@pytest.mark.parametrize(("count", "dimension"), [(1, 3), (2, 2), (5, 1), (9, 2), (40, 12)])
def test_a_hypercube_has_one_point_in_each_slice_of_each_axis(count, dimension):
    slices = np.floor(latin_hypercube(count, dimension, seed=1) * count)
    assert (np.sort(slices, axis=0) == np.arange(count)[:, None]).all()


@pytest.mark.parametrize(("count", "dimension"), [(9, 2), (48, 2), (15, 4), (100, 4)])
def test_its_points_are_further_apart_than_in_nearly_any_random_hypercube(count, dimension):
    random = [pdist(qmc.LatinHypercube(dimension, rng=s).random(count)).min() for s in range(100)]
    assert pdist(latin_hypercube(count, dimension, seed=0)).min() > np.quantile(random, 0.95)


def test_the_seed_alone_decides_the_hypercube():
    assert (latin_hypercube(9, 2, seed=3) == latin_hypercube(9, 2, seed=3)).all()
    assert (latin_hypercube(9, 2, seed=3) != latin_hypercube(9, 2, seed=4)).all()
