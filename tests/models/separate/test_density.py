"""The log-density and the NumPyro model describe the posterior that the sweeps draw from."""

import subprocess
import sys

import generative
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import wrong_steps
from jax.flatten_util import ravel_pytree
from jax.test_util import check_grads
from numpyro.infer import MCMC, NUTS
from scipy import stats

from jaxqr import core
from jaxqr.analysis.diagnostics.convergence import standard_error
from jaxqr.mcmc.priors.coefficients import Shrinkage

LEVEL = 0.3
MODEL = core.Model(generative.LASSO, core.Unsmoothed())


@pytest.fixture(scope="module")
def panel():
    with jax.enable_x64(True):
        latent = generative.draw_joint("slopes", MODEL, LEVEL, 1, seed=3)[1][0]
        return generative.make_panel("slopes", MODEL.prior).with_counts(latent)


@pytest.fixture(scope="module")
def nuts(panel):
    with jax.enable_x64(True):
        run = MCMC(NUTS(core.numpyro_model, max_tree_depth=7), num_warmup=500, num_samples=5000, progress_bar=False)
        run.run(jax.random.key(0), MODEL, panel, LEVEL)
        sites = jax.device_get(run.get_samples(group_by_chain=True))
    shrinkage = Shrinkage(None, sites["penalty"])
    return core.State(sites["coefficients"], sites["scale"], (sites["effects_0"],), (sites["root_0"],), shrinkage)


def largest_z_score(panel, nuts):
    sample = jax.jit(lambda key: core.sample(key, MODEL, panel, LEVEL, replicates=4, draws=6000, warmup=250))
    gibbs = jax.tree.map(lambda each: np.asarray(each[:, 0]), sample(jax.random.key(1, impl="philox2x32")))
    sides = [np.moveaxis(generative.scalars(each, MODEL.prior), -1, 0) for each in (gibbs, nuts)]
    centre = sides[0].mean(axis=(1, 2), keepdims=True)
    ours, theirs = (np.concatenate([each, np.abs(each - centre)]) for each in sides)
    difference = ours.mean(axis=(1, 2)) - theirs.mean(axis=(1, 2))
    return np.abs(difference / np.hypot(standard_error(ours), standard_error(theirs))).max()


@pytest.mark.slow
def test_gibbs_agrees_with_nuts(panel, nuts):
    assert largest_z_score(panel, nuts) < 4


@pytest.mark.slow
def test_a_wrong_step_disagrees_with_nuts(panel, nuts, monkeypatch):
    wrong_steps.scale_shape(monkeypatch)
    assert largest_z_score(panel, nuts) > 4


@pytest.mark.parametrize(
    ("structure", "prior", "smoothing"),
    [("correlated", generative.LASSO, core.Interval()), ("crossed", generative.PAPER, core.Unsmoothed())],
)
def test_the_density_is_that_of_the_generating_process(structure, prior, smoothing):
    """Stein's identity: along a flow that keeps the support, E[d log density + divergence] is zero."""
    model = core.Model(prior, smoothing)
    design = generative.make_panel(structure, prior)
    states, responses = generative.draw_joint(structure, model, LEVEL, 20_000)

    def stein(state, response):
        gradient = jax.grad(core.log_density)(state, model, design.with_counts(response), LEVEL)
        scaled = jax.tree.map(jnp.multiply, gradient, state)
        roots = [
            jnp.trace(each) if prior is generative.PAPER else each[np.tril_indices(len(each))] for each in scaled.roots
        ]
        parts = (
            scaled.coefficients,
            scaled.scale,
            scaled.shrinkage.penalty,
            roots,
            [each[:, 0] for each in scaled.effects],
        )
        return 1 + ravel_pytree(parts)[0]

    # The mean of a heavy-tailed term is too noisy for a t test; these flows, x -> x exp(t), keep the tails light.
    p_values = stats.ttest_1samp(np.asarray(jax.jit(jax.vmap(stein))(states, responses)), 0).pvalue
    assert p_values.min() * len(p_values) > 1e-4


def test_the_density_has_the_gradients_of_its_finite_differences():
    model = core.Model(generative.NORMAL, core.Jitter(0.01))
    state, counts = generative.draw_joint("slopes", core.Model(model.prior, core.Interval()), LEVEL, 1)
    panel = generative.make_panel("slopes", model.prior).with_counts(counts[0])
    density = jax.jit(lambda state, model, level: core.log_density(state, model, panel, level))
    check_grads(density, (jax.tree.map(lambda each: each[0], state), model, LEVEL), 1, ["rev"], eps=1e-7)


@pytest.mark.slow
def test_numpyro_still_works_when_arviz_was_imported_first():
    subprocess.run([sys.executable, "-c", "import arviz, jaxqr, numpyro; numpyro.factor('a', 0.0)"], check=True)
