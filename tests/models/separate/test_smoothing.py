import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxqr import core
from jaxqr.mcmc.loss import check_loss
from jaxqr.models.separate.smoothing import Rounded

UNIFORMS = jnp.asarray((np.arange(20_000) + 0.5) / 20_000, jnp.float32)
LEVELS = [0.01, 0.5, 0.99]


def laplace(level, linear, scale):
    return stats.laplace_asymmetric(np.sqrt(level / (1 - level)), linear, scale / np.sqrt(level * (1 - level)))


def latent_draws(smoothing, count, linear, scale, level):
    step = smoothing.residuals(jax.random.key(0), jnp.full(len(UNIFORMS), float(count)), jnp.asarray(level))
    return linear + np.asarray(step(jnp.asarray(linear), jnp.asarray(scale), UNIFORMS), float)


@pytest.mark.parametrize("level", LEVELS)
def test_the_counts_probabilities_are_the_asymmetric_laplaces(level):
    counts = np.arange(30.0)
    latent = laplace(level, 1.0, 0.2)
    expected = np.diff(latent.cdf(np.log(counts + 1 - level)), prepend=0)
    found = np.exp(core.Interval().log_likelihood(counts, 1.0, 0.2, level))
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-15)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("count", [0, 1, 3, 40])
def test_interval_draws_invert_the_truncated_cdf(count, level):
    latent = laplace(level, 1.0, 0.4)
    drawn = latent_draws(core.Interval(), count, 1.0, 0.4, level)
    low, high = latent.cdf([np.log(count - level) if count else -np.inf, np.log(count + 1 - level)])
    # A grid of uniforms, mapped piece by piece, is within two of its steps of the CDF; the rest is single precision.
    np.testing.assert_allclose((latent.cdf(np.sort(drawn)) - low) / (high - low), UNIFORMS, atol=3e-4)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("count", [0, 1, 1000, 10**7])
@pytest.mark.parametrize(("linear", "scale"), [(-30.0, 1e-3), (0.0, 1.0), (16.118, 1e-4), (40.0, 1e-3), (3.0, 100.0)])
def test_far_tails_stay_finite_and_inside_the_interval(count, level, linear, scale):
    drawn = latent_draws(core.Interval(), count, linear, scale, level)
    slack = 1e-6 * np.abs(drawn - linear).max()
    assert drawn.max() <= np.log(count + 1 - level) + slack
    assert drawn.min() >= (np.log(count - level) - slack if count else -1e7)
    value, gradient = jax.value_and_grad(core.Interval().log_likelihood, (1, 2, 3))(float(count), linear, scale, level)
    assert np.isfinite([value, *gradient]).all()
    assert value <= 0


@pytest.mark.parametrize("count", [0, 1, 2, 500])
def test_the_jitters_likelihood_is_the_average_over_its_draws(count):
    level = 0.3
    linear = 0.4
    scale = 0.7
    gap = count + np.asarray(UNIFORMS, float) - level
    expected = np.log(np.where(gap > 0, gap, 1e-5))
    drawn = latent_draws(core.Jitter(), count, linear, scale, level)
    np.testing.assert_allclose(np.exp(np.sort(drawn)), np.sort(np.exp(expected)), atol=1e-6 * (count + 1))
    average = np.log(level * (1 - level) / scale) - float(check_loss(expected - linear, level).mean()) / scale
    found = core.Jitter().log_likelihood(jnp.asarray(float(count)), linear, scale, level)
    assert float(found) == pytest.approx(average, 1e-4)


def test_the_check_loss_leaves_numpy_arrays_as_they_are():
    loss = check_loss(np.array([-2, 0, 3]), 0.1)
    assert isinstance(loss, np.ndarray)
    assert loss.tolist() == [-2 * (0.1 - 1), 0, 3 * 0.1]


def test_a_fixed_jitter_depends_on_the_replicate_and_not_on_the_sweep():
    def draw(seed, uniform):
        step = core.FixedJitter().residuals(jax.random.key(seed), jnp.full(5, 3.0), jnp.asarray(0.5))
        return step(jnp.zeros(5), jnp.ones(()), jnp.full(5, uniform))

    assert (draw(0, 0.1) == draw(0, 0.9)).all()
    assert (draw(0, 0.1) != draw(1, 0.1)).all()


@pytest.mark.parametrize("quantile", LEVELS)
@pytest.mark.parametrize("linear", [-3.0, 1.8, 2.0, 2.4])
def test_a_rounded_measurements_likelihood_is_the_average_over_its_cell(linear, quantile):
    drawn = latent_draws(Rounded(0.5), 2, linear, 0.4, quantile)
    np.testing.assert_allclose(np.sort(drawn), 1.75 + 0.5 * UNIFORMS, atol=1e-6)
    expected = laplace(quantile, linear, 0.4).logpdf(drawn).mean()
    assert Rounded(0.5).log_likelihood(2.0, linear, 0.4, quantile) == pytest.approx(expected, rel=1e-5)
