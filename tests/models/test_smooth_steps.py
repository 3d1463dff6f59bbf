"""Geweke's joint-distribution test of both samplers with smooths. See the tests of that name beside each model."""

from dataclasses import replace

import generative
import jax
import jax.numpy as jnp
import joint_reference as reference
import numpy as np
import pytest
from scipy import stats

from jaxqr import core
from jaxqr.mcmc.priors.smooths import SMOOTH_SCALE
from jaxqr.models.joint import chain as joint
from jaxqr.models.joint import coordinates
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.noise import draw_noise
from jaxqr.models.joint.parameters import SHAPE_SMOOTH_SCALE
from jaxqr.models.separate import sweeps
from jaxqr.models.separate.chain import chunk_noise, sweep_kernel

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
FALSE_ALARM, LANES = 1e-4, 6000


def p_value(old, new):
    assert (old != new).mean(axis=0).min() > 0.75, "a step that stands still would pass the test"

    def moments(values):
        bounded = np.tanh((values - np.median(old, axis=0)) / stats.iqr(old, axis=0))
        rows, columns = np.triu_indices(bounded.shape[1])
        return np.column_stack([bounded, bounded[:, rows] * bounded[:, columns]])

    found = stats.ttest_rel(moments(old), moments(new)).pvalue
    return found.min() * len(found)


def test_the_papers_sweep_keeps_the_joint_distribution_unless_a_step_is_wrong(monkeypatch):
    """Two smooths, beside a lasso and crossed factors. The mistake leaves the likelihood's gradient where it was."""
    random, model = np.random.default_rng(2), core.Model(generative.LASSO, core.Unsmoothed(), collapsed=True)
    (fixed, groups, offset), flags = generative.layout("crossed intercepts"), []
    before, responses = generative.draw_joint("crossed intercepts", model, 0.4, LANES)
    columns, sds = (
        random.normal(0, [10, 5, 1, 8, 2], (len(fixed), 5)),
        SMOOTH_SCALE * np.abs(random.standard_cauchy((LANES, 2))),
    )
    owners = np.array([-1, -1, -1, 0, 0, 0, 1, 1])
    wiggles = random.normal(0, sds[:, owners[3:]])
    variances = np.hstack([before.shrinkage.variances, sds[:, owners[3:]] ** 2])
    before = before._replace(
        coefficients=np.hstack([before.coefficients, wiggles]), shrinkage=before.shrinkage._replace(variances=variances)
    )
    design = core.make_panel(
        responses[0], np.hstack([fixed, columns]), groups, offset=offset, unpenalised=[0, 3, 4, 5, 6, 7]
    )
    design, right = replace(design, wiggly=owners == np.arange(2)[:, None]), sweeps.draw_smooths

    def wrong(noise, state, step, likelihood, panel):
        stale = likelihood.gradient + flags[0] * likelihood.precision @ step
        return right(noise, state, step, likelihood._replace(gradient=stale), panel)

    def lane(key, state, response, flag):
        flags[:], panel = [flag], design.with_counts(response)
        return jax.lax.scan(sweep_kernel(key, model, panel, 0.4), state, chunk_noise(key, 0, model, panel, 0.4, 15))[0]

    def scalars(state):
        logs = np.log(np.column_stack([state.shrinkage.variances[:, [3, 6]], state.scale, state.shrinkage.penalty]))
        return np.column_stack([logs, state.coefficients, state.effects[0][:, 0, 0]])

    monkeypatch.setattr(sweeps, "draw_smooths", wrong)
    run, keys = jax.jit(jax.vmap(lane, (0, 0, 0, None))), jax.random.split(jax.random.key(0, impl="philox2x32"), LANES)
    sound, broken = (jax.device_get(run(keys, before, responses + wiggles @ columns.T, flag)) for flag in (0.0, 1.0))
    assert p_value(scalars(before), scalars(broken)) < FALSE_ALARM < p_value(scalars(before), scalars(sound))


def test_the_joint_sweep_keeps_the_joint_distribution_unless_a_step_is_wrong(monkeypatch):
    """Both slopes make one smooth. The mistake leaves out the Jacobian of its SDs' coordinates."""
    random, centre, flags = np.random.default_rng(2), 0.5, []
    before = reference.draw_prior(generative.NORMAL, LANES)
    sds = np.abs(random.standard_cauchy((LANES, 4, 1))) * np.array([SMOOTH_SCALE, *[SHAPE_SMOOTH_SCALE] * 3])[:, None]
    before.coefficients[:, 1:], before.shape.linear[..., 1:] = (
        random.normal(0, sds[:, 0], (LANES, 2)),
        random.normal(0, sds[:, 1:], (LANES, 3, 2)),
    )
    with np.errstate(all="ignore"):
        counts = reference.draw_counts(before._replace(effects=tuple(0 * each for each in before.effects)), centre)
    before = before._replace(effects=(), roots=(), smooth_sds=sds)
    before, counts = jax.tree.map(lambda each: each[counts.max(axis=1) < 2**20], (before, counts))
    fixed, _, offset = reference.layout()
    design = core.make_panel(counts[0], fixed, offset=offset, unpenalised=[0, 1, 2])
    design, right = replace(design, wiggly=np.array([[False, True, True]])), coordinates._log_slope

    def lane(key, parameters, counts, flag):
        flags[:] = [flag]
        target = Target.of(core.JointModel((), generative.NORMAL), design.with_counts(counts))._replace(
            centre=jnp.array(centre)
        )
        chain = joint.start_chain(key, target)
        keys = jax.random.split(jax.random.fold_in(key, 1), 15)
        noise = jax.vmap(lambda key: draw_noise(key, target, len(chain.tuning.whitening)))(keys)
        return jax.lax.scan(
            lambda now, own: joint.sweep(own, chain._replace(parameters=now), target), parameters, noise
        )[0]

    def scalars(draws):
        return np.column_stack([np.log(draws.smooth_sds[..., 0]), draws.coefficients, draws.shape.linear[..., 1]])

    monkeypatch.setattr(coordinates, "_log_slope", lambda *given: right(*given) * (1 - flags[0]))
    run, keys = (
        jax.jit(jax.vmap(lane, (0, 0, 0, None))),
        jax.random.split(jax.random.key(0, impl="philox2x32"), len(counts)),
    )
    sound, broken = (jax.device_get(run(keys, before, counts, flag)) for flag in (0.0, 1.0))
    assert p_value(scalars(before), scalars(broken)) < FALSE_ALARM < p_value(scalars(before), scalars(sound))
