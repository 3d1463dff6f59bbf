"""Geweke's joint-distribution test, and simulation-based calibration.

A prior draw is an exact posterior draw for the response that it generated. Sweeps from there must leave the joint
distribution as it was. The lanes are independent, so each statistic's Monte Carlo error is known exactly.
"""

import generative
import jax
import numpy as np
import pytest
import wrong_steps
from generative import LASSO, NORMAL, PAPER
from scipy import stats

from jaxqr import core
from jaxqr.models.separate.chain import chunk_noise, sweep_kernel
from jaxqr.models.separate.density import log_likelihood
from jaxqr.models.separate.sweeps import SWEEPS

FALSE_ALARM = 1e-4
CASES = {
    "none": (LASSO, core.Unsmoothed(), 0.3, wrong_steps.penalty_shape),
    "intercepts": (NORMAL, core.Unsmoothed(), 0.9, wrong_steps.scale_shape),
    "slopes": (PAPER, core.Unsmoothed(), 0.25, wrong_steps.variance_shape),
    "correlated": (NORMAL, core.Unsmoothed(), 0.5, wrong_steps.no_jacobian),
    "independent": (LASSO, core.Interval(), 0.7, wrong_steps.always_accept),
    "slope alone": (NORMAL, core.Interval(), 0.4, wrong_steps.larger_root),
    "nested": (NORMAL, core.Unsmoothed(), 0.6, wrong_steps.nested_factors_apart),
    "crossed": (NORMAL, core.Interval(), 0.5, wrong_steps.stale_rows),
    "nested intercepts": (NORMAL, core.Unsmoothed(), 0.3, wrong_steps.one_way_ring),
    "crossed intercepts": (PAPER, core.Unsmoothed(), 0.5, wrong_steps.no_determinant),
    "padded slopes": (NORMAL, core.Unsmoothed(), 0.5, wrong_steps.padding_counted),
    "correlated, each SD": (NORMAL, core.Unsmoothed(), 0.5, wrong_steps.sd_without_prior),
    "nested intercepts, shares": (PAPER, core.Unsmoothed(), 0.6, wrong_steps.shares_without_determinant),
}
COLLAPSED = ("slope alone", "nested", "nested intercepts", "crossed intercepts", "padded slopes")
PADDED = ("nested intercepts", "padded slopes")


def joint_p_value(case):
    lanes = 24_000 if case.endswith("shares") else 8000  # The shares' mistake is a slight one.
    prior, smoothing, quantile, _ = CASES[case]
    structure, _, ridge = case.partition(", ")
    model = core.Model(prior, smoothing, collapsed=structure in COLLAPSED or bool(ridge))
    design = generative.make_panel(structure, prior, padded=structure in PADDED)
    sweeps = 20 // SWEEPS[model.sampler].passes(model, design)  # Twenty rounds of the Gaussian steps either way.
    before, responses = generative.draw_joint(structure, model, quantile, lanes)
    padding = ((f.levels - each.shape[-1]) for f, each in zip(design.factors, before.effects, strict=True))
    before = before._replace(
        effects=tuple(np.pad(each, ((0, 0), (0, 0), (0, next(padding)))) for each in before.effects)
    )

    def lane(key, state, response):
        panel = design.with_counts(response)
        noise = chunk_noise(key, 0, model, panel, quantile, sweeps)
        moved = jax.lax.scan(sweep_kernel(key, model, panel, quantile), state, noise)[0]
        return moved, [log_likelihood(each, model, panel, quantile) for each in (state, moved)]

    keys = jax.random.split(jax.random.key(0, impl="philox2x32"), lanes)
    after, likelihoods = jax.device_get(jax.jit(jax.vmap(lane))(keys, before, responses))
    old, new = (generative.scalars(each, prior) for each in (before, after))
    assert np.isfinite(new).all()
    assert (old != new).mean(axis=0).min() > 0.95, "a step that stands still would pass the test"

    def moments(values, likelihood):
        bounded = np.tanh((values - old.mean(axis=0)) / (2 * old.std(axis=0)))
        rows, columns = np.triu_indices(bounded.shape[1])
        return np.column_stack([bounded, bounded[:, rows] * bounded[:, columns], likelihood])

    p_values = stats.ttest_rel(moments(old, likelihoods[0]), moments(new, likelihoods[1])).pvalue
    return p_values.min() * len(p_values)


@pytest.mark.slow
@pytest.mark.parametrize("structure", CASES)
def test_sweeps_keep_the_joint_distribution(structure):
    assert joint_p_value(structure) > FALSE_ALARM


@pytest.mark.slow
@pytest.mark.parametrize("structure", CASES)
def test_a_wrong_step_breaks_the_joint_distribution(structure, monkeypatch):
    CASES[structure][-1](monkeypatch)
    assert joint_p_value(structure) < FALSE_ALARM


def calibration_p_value(lanes=1000, kept=19, thin=20):
    """Whether the truth's rank is uniform among the draws of chains that see only the counts."""
    model = core.Model(NORMAL, core.Interval())
    quantile = 0.6
    design = generative.make_panel("slopes", NORMAL)
    truth, counts = generative.draw_joint("slopes", model, quantile, lanes)
    assert 0.2 < (counts == 0).mean() < 0.6

    def lane(key, counts):
        draws = core.sample_chain(key, model, design.with_counts(counts), quantile, draws=kept * thin, warmup=120)
        return jax.tree.map(lambda each: each[::thin], draws)

    keys = jax.random.split(jax.random.key(0, impl="philox2x32"), lanes)
    draws = jax.device_get(jax.jit(jax.vmap(lane))(keys, counts))
    ranks = (generative.scalars(draws, NORMAL) < generative.scalars(truth, NORMAL)[:, None]).sum(axis=1)
    return min(stats.chisquare(np.bincount(each // 2, minlength=10)).pvalue for each in ranks.T) * ranks.shape[1]


@pytest.mark.slow
def test_interval_smoothing_is_calibrated_on_the_counts():
    assert calibration_p_value() > FALSE_ALARM


@pytest.mark.slow
def test_a_wrong_interval_is_not_calibrated(monkeypatch):
    wrong_steps.shifted_interval(monkeypatch)
    assert calibration_p_value() < FALSE_ALARM
