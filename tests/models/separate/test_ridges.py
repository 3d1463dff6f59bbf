"""The collapsed likelihoods of `phi_ridges` against a dense Gaussian. A later step of the sweep could mask a slip."""

import generative
import jax
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

from jaxqr.mcmc.noise import StepNoise
from jaxqr.models.separate.steps import phi_ridges

pytestmark = pytest.mark.usefixtures("x64")
RANDOM = np.random.default_rng(0)


def dense(covariance, curvature, slope):
    """The log of the integral of exp(b'a - a'Ha / 2) over a ~ N(0, covariance), up to a constant."""
    noise = np.linalg.inv(curvature)
    return stats.multivariate_normal(cov=covariance + noise).logpdf(noise @ slope)


def test_nested_intercepts_are_integrated_out():
    panel = generative.make_panel("nested intercepts", generative.NORMAL)
    factors = [panel.factors[at] for at in panel.nests[0]]
    sds = RANDOM.uniform(0.1, 2, (7, 3))
    curvature, slope = RANDOM.uniform(0.5, 3, (2, factors[0].levels))
    shared = np.array([each[:, None] == each for each in (np.arange(len(slope)), *factors[0].parents)])
    expected = np.array([dense(np.tensordot(each**2, shared, 1), np.diag(curvature), slope) for each in sds])
    found = jax.jit(phi_ridges.nested_log_likelihood)(sds, curvature, slope, factors)
    np.testing.assert_allclose(found, expected - expected[0], atol=1e-5)


def test_one_sd_of_several_moves_with_the_correlations_held(monkeypatch):
    root = np.linalg.cholesky(np.cov(RANDOM.normal(size=(3, 5))))
    columns = RANDOM.normal(size=(4, 6, 3))
    curvature = np.einsum("nri,nrj->ijn", columns, columns)
    slope = RANDOM.normal(size=(3, 4))
    sd = np.linalg.norm(root[1])
    ratios = np.array([1, 0.01, 3, -0.5])
    found = []

    def last_point(noise, sd, curvature, slope, levels, log_density):
        found.append(log_density(sd * ratios))
        return sd * ratios[-1]

    monkeypatch.setattr(phi_ridges, "slice_sd", last_point)
    step = jax.jit(lambda root: (phi_ridges._draw_sd(StepNoise(*[0] * 3), 1, root, curvature, slope, 4.0, abs), found))
    drawn, (density,) = step(root)
    moved = [(root * [[1], [each], [1]]) @ (root * [[1], [each], [1]]).T for each in ratios]
    whole = block_diag(*np.moveaxis(curvature, -1, 0)), slope.T.ravel()
    expected = np.array([dense(np.kron(np.eye(4), each), *whole) for each in moved])
    np.testing.assert_allclose(density - abs(sd * ratios), expected - expected[0], atol=1e-5)
    np.testing.assert_allclose(drawn @ drawn.T, moved[-1])
    assert (np.diag(drawn) > 0).all()
