"""One loop for a function and its derivatives gives what JAX would, in far fewer kernels."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqr.linalg.fusion import elementwise
from jaxqr.models.joint.distribution import KNOTS, LatentInterval, Shape, log_likelihood, make_law
from jaxqr.runner.compiling import jitted
from jaxqr.runner.hints import Hints

pytestmark = pytest.mark.usefixtures("x64")


def plain(pair, flag):
    rows, shared = pair
    return jnp.where(flag, jnp.exp(rows * shared), jnp.sqrt(rows**2 + shared**2))


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, jax.hessian])
def test_its_derivatives_are_jaxs_own(derivative):
    given = (np.linspace(-1, 1, 6).reshape(2, 3), np.array([0.3, -2.0, 1.0]))
    flags = np.array([[True], [False]])
    found, expected = (
        jax.jit(derivative(lambda pair, each=each: jnp.sum(each(pair, flags) ** 2)))(given)
        for each in (elementwise(plain), plain)
    )
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-12), found, expected)


@pytest.mark.skipif(jax.__version_info__[:2] != (0, 12), reason="Other versions of XLA fuse otherwise.")
def test_the_likelihood_and_its_gradient_are_one_kernel():
    """With a few more live values XLA would make a hundred, and nothing else would show it."""

    def total(location, linear, shape):
        law = make_law(location, linear, shape, shape.typical, jnp.array(0.5))
        return jnp.sum(log_likelihood(law, LatentInterval.of_counts(jnp.arange(1000.0))))

    shape = Shape(np.zeros((3, 1)), np.zeros((2, 2)), np.zeros(len(KNOTS)))
    program = jitted(jax.value_and_grad(total, (0, 1, 2)), Hints(as_written=True))
    text = program.lower(np.zeros(1000), [np.zeros(1000, np.float32)] * 3, shape).compile().as_text()
    assert text.count(" fusion(") < 40
