"""The law of a measurement, and of a response at a bound, against their definitions."""

import jax
import joint_reference as reference
import numpy as np
import pytest
from generative import NORMAL
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxqr.models.joint import mixture
from jaxqr.models.joint.distribution import KNOTS, Curvature, LatentInterval, ends, log_likelihood

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
DRAWS = 40
ROWS = 120
LOCATION = 0.7
STEP = np.array(0.05)
MEASUREMENTS = np.linspace(-2, 3, ROWS)
COUNTS = 1 + np.arange(ROWS) % 12.0
CENSORING = np.arange(ROWS, dtype=np.float32) % 5 % 3 - 1


def laws(is_measured):
    shape = reference.draw_prior(NORMAL, DRAWS).shape
    predictors = 2 if is_measured else 3
    by_row = shape._replace(linear=shape.linear[:, :predictors, :1].repeat(ROWS, axis=-1))
    location = np.full((DRAWS, ROWS), LOCATION)
    if is_measured:
        return mixture.Mixture(location, by_row, shape.typical, centre=None, resolution=STEP)
    return mixture.Mixture(location, by_row, shape.typical, centre=np.array(1.0))


def defined_cdf(given, values):
    size = np.arcsinh(LOCATION)
    linear, by_size, bends = given.shape
    moves = by_size[..., :1] * size + by_size[..., 1:] * (np.hypot(size, 1) - 1)
    log_scale, tilt = np.moveaxis(linear + moves, 1, 0)
    residual = reference.broken_line(
        8 * np.arcsinh((values - LOCATION) / np.exp(log_scale) / 8), [0], [np.exp(tilt), np.exp(-tilt)]
    )
    bends = 0.8 * np.sin(np.arctan(bends.T[..., None] / 0.8))
    slopes = [np.exp(bends[at:3].sum(axis=0)) for at in range(4)] + list(np.exp(bends[3:].cumsum(axis=0)))
    return special.expit(reference.broken_line(residual, KNOTS, slopes))


def test_a_measurements_probabilities_are_the_definitions():
    given = laws(True)
    assert_allclose(jax.jit(mixture.chances)(given, MEASUREMENTS), defined_cdf(given, MEASUREMENTS), atol=1e-12)
    low, high = (defined_cdf(given, MEASUREMENTS + each * STEP / 2) for each in (-1, 1))
    logs, at_most = jax.jit(mixture.masses_and_chances)(given, MEASUREMENTS, CENSORING)
    assert_allclose(np.exp(logs), np.where(CENSORING > 0, 1, high) - np.where(CENSORING < 0, 0, low), atol=1e-12)
    assert_allclose(at_most, np.where(CENSORING > 0, 1, high), atol=1e-12)


@pytest.mark.parametrize("step", [1e-6, 1.0, 300.0])
def test_single_precision_holds_a_narrow_cell_a_wide_one_and_a_far_one(step):
    given = laws(True)._replace(resolution=np.array(step))
    values = np.sinh(np.linspace(-25, 25, ROWS))
    narrow = given._replace(shape=given.shape._replace(linear=given.shape.linear.astype(np.float32)))
    single, double = (jax.jit(mixture.log_masses)(each, values) for each in (narrow, given))
    assert_allclose(single, double, rtol=1e-3, atol=1e-3)
    masses = np.diff([defined_cdf(given, values + each * step / 2) for each in (-1, 1)], axis=0)[0]
    assert_allclose(np.exp(double), masses, atol=1e-12)


def test_a_count_at_a_bound_has_the_chance_of_all_beyond_it():
    low, high = (jax.jit(mixture.chances)(laws(False), COUNTS - each) for each in (1, 0))
    found = np.exp(jax.jit(mixture.log_masses)(laws(False), COUNTS, CENSORING))
    assert_allclose(found, np.where(CENSORING > 0, 1, high) - np.where(CENSORING < 0, 0, low), atol=1e-12)


@pytest.mark.parametrize("is_measured", [True, False])
def test_the_ends_give_the_slope_at_a_bound_too(is_measured):
    given = laws(is_measured)
    interval = LatentInterval.of(MEASUREMENTS if is_measured else COUNTS, given.resolution, CENSORING)

    def moved(step):
        law = given._replace(location=given.location + step).laws
        return ends(law, interval), log_likelihood(law, interval)

    (here, _), (change, slope) = jax.jit(lambda: jax.jvp(moved, (0.0,), (1.0,)))()
    found = sum(map(np.multiply, Curvature.at(*here).slopes, change))
    assert_allclose(found[:, CENSORING != 0], slope[:, CENSORING != 0], rtol=1e-6, atol=1e-6)


def test_a_measurements_quantile_is_where_its_cdf_reaches_p():
    given = laws(True)
    probabilities = np.linspace(1e-4, 1 - 1e-4, ROWS)
    found = np.asarray(jax.jit(mixture.jittered_quantiles)(given, probabilities))
    assert_allclose(defined_cdf(given, found).mean(axis=0), probabilities, atol=1e-6)


def test_a_draw_from_beyond_a_bound_has_the_conditional_law():
    given = laws(True)
    bounds = np.full(ROWS, LOCATION + 0.2)
    uniforms = np.random.default_rng(0).random((DRAWS, ROWS))
    edge = defined_cdf(given, bounds - STEP / 2)
    drawn = np.asarray(jax.jit(mixture.drawn_beyond)(given, bounds, np.ones(ROWS), uniforms))
    is_beyond = drawn > bounds
    assert (drawn >= bounds).all() and is_beyond.mean() > 0.5
    assert_allclose(((defined_cdf(given, drawn) - edge) / (1 - edge))[is_beyond], uniforms[is_beyond], atol=1e-5)


def test_a_count_from_under_a_bound_has_the_conditional_law():
    given = laws(False)
    uniforms = np.random.default_rng(0).random((DRAWS, ROWS))
    drawn = jax.jit(mixture.drawn_beyond)(given, np.full(ROWS, 3.0), -np.ones(ROWS), uniforms)
    chances = [np.asarray(jax.jit(mixture.chances)(given, np.full(ROWS, each))) for each in (-1.0, 0.0, 1.0, 2.0, 3.0)]
    expected = np.diff(chances / chances[-1], axis=0).sum(axis=(1, 2))
    found = np.bincount(np.asarray(drawn, int).ravel())
    assert stats.chisquare(found, expected).pvalue > 1e-3 > stats.chisquare(found[::-1], expected).pvalue
