"""What the Hamiltonian step reports of its path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqr import core
from jaxqr.linalg.xla import standard_promotion
from jaxqr.models.joint.chain import start_chain
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.noise import draw_noise
from jaxqr.models.joint.steps.hamiltonian import draw_parameters

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
@standard_promotion
def one_path(key, panel, step):
    """The path from a chain's start with this leapfrog step, and whether the chain moved."""
    target = Target.of(core.JointModel(), panel)
    chain = start_chain(key, target)
    noise = draw_noise(jax.random.fold_in(key, 1), target, len(chain.tuning.whitening))
    drawn, outcome = draw_parameters(noise.hamiltonian, chain.parameters, chain.tuning, jnp.log(step), target)
    return outcome.path, ~jnp.allclose(drawn.coefficients, chain.parameters.coefficients)


def test_a_far_too_long_step_diverges_and_a_short_one_does_not():
    counts = np.random.default_rng(0).poisson(5, 40)
    panel = core.make_panel(counts, np.ones((40, 1)))
    for key in jax.random.split(jax.random.key(0, impl="philox2x32"), 5):
        path, has_moved = one_path(key, panel, 0.01)
        assert not path.is_divergent
        assert path.acceptance > 0.9
        assert has_moved

        # The longer step leaves an energy that is not a number.
        for step in (100.0, 1e200):
            path, has_moved = one_path(key, panel, step)
            assert path.is_divergent
            assert path.acceptance == 0
            assert not has_moved
