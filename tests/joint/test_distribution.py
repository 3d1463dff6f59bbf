"""The grid's curves define a distribution, whatever they are."""

import jax
import joint_reference as reference
import numpy as np
import pytest
import wrong_joint_steps
from scipy.special import expit

from jaxqr.joint import distribution
from jaxqr.joint.grid import GRID, SIZE

pytestmark = pytest.mark.usefixtures("x64")
CASES = 1000
SMALL = np.arange(200.0)
COUNTS = np.concatenate([SMALL, np.round(np.geomspace(200, 1e15, 200))])[:, None]


def wild_rows():
    """Curves from far under one to the billions, from nearly flat to very wide. About half of them cross."""
    random = np.random.default_rng(0)
    widths = np.exp(random.uniform(-4, 1, (CASES, 1)))
    gaps = widths * np.exp(random.normal(size=(CASES, SIZE))) * random.choice([1, -1], (CASES, SIZE), p=[0.9, 0.1])
    centres = np.where(random.uniform(size=CASES) < 0.8, random.normal(0, 2, CASES), random.uniform(-20, 25, CASES))
    linear = np.cumsum(gaps, axis=1)
    linear += (centres - linear[:, reference.MEDIAN])[:, None]
    return linear, widths * random.uniform(0.01, 0.3, (CASES, SIZE - 1)), random.normal(0, 0.7, CASES)


def evaluate(linear, least_gaps, log_spreads, counts):
    """logit P(Y <= counts) and log P(Y = counts), as (counts, rows)."""
    knots = distribution.make_knots(list(linear.T), least_gaps.T, jax.numpy.exp(log_spreads))
    lower, upper = distribution.log_values(jax.numpy.maximum(counts, 1)), distribution.log_values(counts + 1)
    return distribution.logit_cdf(knots, upper), distribution.log_probability(knots, lower, upper, counts == 0)


def at_wild_rows():
    # A new function each time, so that a wrong step is traced and not found in the cache.
    return map(np.asarray, jax.jit(lambda *each: evaluate(*each))(*wild_rows(), COUNTS))


def test_f_rises_and_the_probabilities_sum_to_one():
    assert 0.3 < np.mean((np.diff(wild_rows()[0]) < 0).any(axis=1)) < 0.7
    logits, logs = at_wild_rows()
    assert (np.diff(logits, axis=0) > 0).all()
    assert np.isfinite(logs).all() and (logs <= 0).all()
    beyond = expit(-logits[len(SMALL) - 1])
    np.testing.assert_allclose(np.exp(logs[: len(SMALL)]).sum(axis=0) + beyond, 1, atol=1e-12)


def test_knots_that_cross_give_no_distribution(monkeypatch):
    wrong_joint_steps.crossing_knots(monkeypatch)
    logits, logs = at_wild_rows()
    assert not (np.diff(logits, axis=0) > 0).all()
    assert np.nanmax(np.exp(logs[: len(SMALL)]).sum(axis=0)) > 1.01


def test_f_matches_the_textbook_cubic():
    logits, _ = at_wild_rows()
    expected = reference.below(reference.knots(*wild_rows()), COUNTS + 1)
    np.testing.assert_allclose(expit(logits), expected, rtol=1e-8, atol=1e-300)


def test_f_is_p_at_each_levels_quantile():
    linear = reference.fanned_curves([2.0, 0.0], 0.4)[:, :1].T
    quantiles = GRID + np.exp(reference.knots(linear, 0, np.array([0.3]))[0])
    logits, _ = jax.jit(evaluate)(linear, np.zeros((1, SIZE - 1)), np.array([0.3]), quantiles[:, None] - 1)
    np.testing.assert_allclose(expit(logits[:, 0]), GRID, rtol=1e-12)


def test_smoothing_matches_weighted_least_squares():
    curves = reference.fanned_curves([1.0, 0.5], 0.4) + np.random.default_rng(0).normal(0, 0.03, (SIZE, 3))
    centre = np.array([1, 0.3, 0])
    found = jax.jit(distribution.smooth)(curves, centre, 200.0)
    for actual, expected in zip(found, reference.smoothed(curves, centre, 200), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-12)
