"""Geweke's joint-distribution test of the whole first-stage sweep, as in tests/models/separate.

A prior draw is an exact posterior draw for the counts that it generated, and sweeps from there must leave the joint
distribution as it was. One panel has nested, crossed and correlated effects, an offset, padding and spare columns.
"""

from functools import cache

import jax
import jax.numpy as jnp
import joint_reference as reference
import numpy as np
import pytest
from generative import NORMAL
from scipy import stats
from wrong_joint_steps import MISTAKES

from jaxqr import core
from jaxqr.models.joint.chain import start_chain, sweep
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.noise import draw_noise
from jaxqr.models.joint.parameters import owners
from jaxqr.panel import tiling

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
FALSE_ALARM = 1e-4
LANES = 4000
SWEEPS = 10
CENTRE = 0.5
LARGEST = 2**20
SPARE = 2


def scalars(draws):
    columns = [*draws.coefficients.T, *draws.shape.linear[:, :, :2].reshape(-1, 6).T, draws.shape.by_size[:, 0, 0]]
    columns += [draws.shape.bends[:, 3], draws.roots[1][:, 1, 0] / draws.roots[1][:, 1, 1]]
    for roots, effects in zip(draws.roots, draws.effects, strict=True):
        columns += [*np.log(np.linalg.norm(roots, axis=-1)).T, effects[:, 0, 0], effects[:, -1, 2]]
    return np.column_stack(columns)


def with_columns(draw, change):
    shape = draw.shape._replace(linear=change(draw.shape.linear))
    return draw._replace(coefficients=change(draw.coefficients), shape=shape)


@cache
def p_values():
    """The smallest p-value, adjusted by Bonferroni, of the sound sweep and then of each mistake."""
    before = reference.draw_prior(NORMAL, LANES)
    counts = reference.draw_counts(before, CENTRE, LARGEST)
    # Choosing by the counts alone leaves each draw a posterior one.
    before, counts = jax.tree.map(lambda each: each[counts.max(axis=1) < LARGEST], (before, counts))
    fixed, groups, offset = reference.layout()
    flags = []

    def lane(key, parameters, counts, mistakes):
        flags[:] = mistakes
        target = Target.of(core.JointModel((), NORMAL), design.with_counts(counts))._replace(centre=jnp.array(CENTRE))
        # The start's guides and step depend on the counts alone, as a finished warm-up's do.
        chain = start_chain(key, target)
        keys = jax.random.split(jax.random.fold_in(key, 1), SWEEPS)
        noise = jax.vmap(lambda key: draw_noise(key, target, len(chain.tuning.whitening)))(keys)
        wide = with_columns(parameters, lambda each: jnp.pad(each, [*[(0, 0)] * (each.ndim - 1), (0, SPARE)]))
        wide = jax.lax.scan(lambda now, own: sweep(own, chain._replace(parameters=now), target), wide, noise)[0]
        return with_columns(wide, lambda each: each[..., :-SPARE]), wide.shape.linear[:, -SPARE:]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiling, "SMALL_SIZES", (6, 10, 14, 18, 32))
        patch.setattr(tiling, "FEW_PLACES", 0)
        design = core.make_panel(counts[0], fixed, groups, offset=offset, unpenalised=[0], padded=True, spare=SPARE)
        levels = [design.factors[at].levels for at in owners(design)]
        padding = [
            ((0, 0), (0, 0), (0, size - each.shape[-1])) for size, each in zip(levels, before.effects, strict=True)
        ]
        assert all(each[2][1] for each in padding)
        before = before._replace(effects=tuple(map(np.pad, before.effects, padding)))
        for at, mistake in enumerate(MISTAKES):
            mistake(patch, lambda at=at: flags[at])
        run = jax.jit(jax.vmap(lane, (0, 0, 0, None)))
        keys = jax.random.split(jax.random.key(0, impl="philox2x32"), len(counts))
        runs = [jax.device_get(run(keys, before, counts, each)) for each in np.eye(1 + len(MISTAKES))[:, 1:]]

    old = scalars(before)

    def moments(draws):
        bounded = np.tanh((scalars(draws) - old.mean(axis=0)) / (2 * old.std(axis=0)))
        rows, columns = np.triu_indices(bounded.shape[1])
        beyond = reference.survival_of(draws, CENTRE)
        fit = np.log(beyond(counts.T - 1) - beyond(counts.T) + 1e-12).sum(axis=0)
        return np.column_stack([bounded, bounded[:, rows] * bounded[:, columns], fit])

    # The chains are untuned, so in a fifth of them no path is accepted.
    assert (scalars(runs[0][0]) != old).mean(axis=0).min() > 0.75, "a step that stands still would pass the test"
    assert not any(each[..., -1].any() for each in runs[0][0].effects), "the padding must stay at zero"
    assert not runs[0][1].any(), "and so must the spare columns' slopes"
    found = [stats.ttest_rel(moments(before), moments(after)).pvalue for after, _ in runs]
    return [each.min() * len(each) for each in found]


def test_sweeps_keep_the_joint_distribution():
    assert p_values()[0] > FALSE_ALARM


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_wrong_step_breaks_it(mistake):
    assert p_values()[1 + MISTAKES.index(mistake)] < FALSE_ALARM
