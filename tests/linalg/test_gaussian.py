import jax
import numpy as np
import pytest

from jaxqr.linalg.gaussian import gaussian_step

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("size", [1, 6, 30])
def test_the_gaussian_step_has_the_conditionals_mean_and_covariance(size):
    random = np.random.default_rng(0)
    overrelaxation = 0.6
    root = random.normal(size=(size, 2 * size))
    gradient = random.normal(size=size)
    step = jax.jit(
        jax.vmap(lambda normal: gaussian_step(jax.numpy.asarray(root @ root.T), gradient, normal, overrelaxation))
    )
    mean, *moved = np.asarray(step(np.vstack([np.zeros(size), np.eye(size)])))
    covariance = np.linalg.inv(root @ root.T)
    np.testing.assert_allclose(mean, (1 + overrelaxation) * covariance @ gradient, atol=1e-10)
    np.testing.assert_allclose((moved - mean).T @ (moved - mean), (1 - overrelaxation**2) * covariance, atol=1e-10)


def test_no_lapack_call_is_batched():
    """Two threads inside batched calls can deadlock."""
    lanes = np.broadcast_to(np.eye(40), (7, 40, 40)), np.ones((7, 40)), np.ones((7, 40)), np.zeros(7)
    calls = [line for line in jax.jit(jax.vmap(gaussian_step)).lower(*lanes).as_text().splitlines() if "lapack" in line]
    assert calls and not any("7x40" in line for line in calls)
