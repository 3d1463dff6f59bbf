"""What a prior says of itself."""

import numpy as np
import pytest
from scipy import stats

from jaxqr import LassoPrior, NormalPrior, PaperPrior

SIGMA = "sigma ~ InverseGamma(0.01, 0.0001)"


def test_a_prior_describes_the_parts_that_are_in_force():
    assert NormalPrior(coefficient_scale=2.0).describe([], []) == ["slopes ~ Normal(0, 2^2)", SIGMA]
    assert NormalPrior().describe([], [(1, 1)])[-1] == "SDs ~ HalfNormal(2.5)"
    assert LassoPrior(lambda_rate=3.0).describe([0], [(1,), (2,)]) == [
        "slopes ~ lasso with lambda^2 ~ Gamma(0.01, 3)",
        "intercept ~ Normal(0, 100^2)",
        SIGMA,
        "SDs ~ HalfNormal(2.5)",
        "correlations ~ LKJ(1)",
    ]
    assert PaperPrior().describe([0], [(2,)]) == [
        "all coefficients ~ lasso with lambda^2 ~ Gamma(0.01, 0.01)",
        "sigma ~ InverseGamma(-0.5, 0)",
        "phi^2 ~ InverseGamma(-0.5, 0)",
    ]


@pytest.mark.parametrize(
    ("prior", "terms", "expected"),
    [(NormalPrior(), 2, False), (LassoPrior(), 2, True), (LassoPrior(), 1, False), (PaperPrior(), 1, True)],
)
def test_a_penalty_is_reported_if_it_shrinks_something(prior, terms, expected):
    assert prior.reports_penalty(terms, [0]) is expected


def test_the_average_curvature_is_that_of_the_log_prior():
    """A Laplace's is 2 lambda times the posterior's density at zero."""
    draws = np.random.default_rng(0).normal([0, 0.5], 1, (4, 50_000, 2))
    penalty = np.full((4, 50_000), 9.0)
    laplace = 6 * stats.norm.pdf([0, 0.5])
    np.testing.assert_allclose(NormalPrior().average_curvature(draws, penalty, [0]), [1e-4, 1 / 25])
    np.testing.assert_allclose(LassoPrior().average_curvature(draws, penalty, [0]), [1e-4, laplace[1]], rtol=0.02)
    np.testing.assert_allclose(PaperPrior().average_curvature(draws, penalty, [0]), laplace, rtol=0.02)
