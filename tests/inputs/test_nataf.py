import numpy as np
import pytest

import rbdo_core as rb


def test_correlated_lognormals_have_their_closed_form_index():
    variables = {"r": rb.Lognormal(10, cov=0.3), "s": rb.Lognormal(4, cov=0.5)}
    var_r, var_s, covariance = np.log1p([0.3**2, 0.5**2, 0.6 * 0.3 * 0.5])
    exact = (np.log(10 / 4) - var_r / 2 + var_s / 2) / np.sqrt(var_r + var_s - 2 * covariance)
    found = rb.form(lambda r, s: r - s, variables, correlation={("r", "s"): 0.6})
    assert found.beta == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("rho", [-0.6, 0.8])
def test_the_draws_have_the_ordinary_correlation(rho):
    drawn = []

    def keep(a, b):
        drawn.append(np.c_[a, b])
        return a - b

    variables = {"a": rb.Gumbel(1, std=2), "b": rb.Exponential(3, std=1)}
    rb.monte_carlo(keep, variables, 200_000, correlation={("a", "b"): rho})
    assert np.corrcoef(np.vstack(drawn).T)[0, 1] == pytest.approx(rho, abs=0.006)  # 3 σ


@pytest.mark.parametrize(
    ("correlation", "cause"),
    [
        ({("a", "b"): 1.2}, "'a' and 'b' is impossible"),
        ({("a", "d"): -0.9}, "with their laws it must lie"),
        ({("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9}, "a, b, c are impossible together"),
        ({("a", "B"): 0.5}, "Did you mean 'b'"),
        ({("a", "b"): 0.5, ("b", "a"): 0.2}, "given twice"),
    ],
)
def test_an_impossible_correlation_names_its_cause(correlation, cause):
    variables = dict.fromkeys("abc", rb.Normal(0, std=1)) | {"d": rb.Lognormal(1, cov=2)}
    with pytest.raises(rb.InputError, match=cause):
        rb.form(lambda a: 3 - a, variables, correlation=correlation)
