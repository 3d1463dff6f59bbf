"""The first stage's law and density against their definitions."""

import jax
import joint_reference as reference
import numpy as np
import pytest
from generative import NORMAL
from numpy.testing import assert_allclose

from jaxqr import core
from jaxqr.models.joint import mixture
from jaxqr.models.joint.distribution import Curvature, LatentInterval, Shape, ends, log_likelihood, make_law
from jaxqr.models.joint.parameters import log_prior, shape_scores

pytestmark = pytest.mark.usefixtures("x64")
CENTRE = np.array(1.0)


def laws(location, dtype=np.float64, rows=200, centre=CENTRE):
    """40 draws of the prior, each the same in all rows."""
    shape = reference.draw_prior(NORMAL, 40).shape
    linear = shape.linear[..., :1].repeat(rows, axis=-1).astype(dtype)
    return mixture.Mixture(np.full((40, rows), location), shape._replace(linear=linear), shape.typical, centre)


@pytest.mark.parametrize("location", [-2.0, 1.0, 4.0])
def test_the_probabilities_are_the_definitions_and_add_up(location):
    given = laws(location)
    counts = np.arange(200.0)
    below = jax.jit(mixture.chances)(given, counts)
    masses = np.exp(jax.jit(mixture.log_masses)(given, counts))
    shape = Shape(*(np.moveaxis(each, 0, -1) for each in given.shape))
    beyond = reference.survival(counts[:, None], location, shape.linear, shape, given.typical, CENTRE)
    assert_allclose(1 - below.T, beyond, atol=1e-12)
    assert (masses >= 0).all()
    assert_allclose(masses.cumsum(axis=1), below, atol=1e-12)


@pytest.mark.parametrize("size", [1e3, 1e9, 1e15])
def test_single_precision_holds_a_huge_count(size):
    counts = np.round(size * np.linspace(0.9, 1.1, 200))
    single, double = (
        jax.jit(mixture.log_masses)(laws(np.log(size), each, centre=np.log(size / 3)), counts)
        for each in (np.float32, np.float64)
    )
    assert single.dtype == np.float32
    assert_allclose(single, double, rtol=1e-3, atol=1e-3)


def test_the_ends_give_the_likelihoods_own_slope():
    given = laws(1.0)
    interval = LatentInterval.of_counts(np.arange(200.0) % 9)

    @jax.jit
    @jax.vmap
    def both(location, shape):
        def moved(step):
            law = make_law(location + step, list(shape.linear + step), shape, shape.typical + step, CENTRE)
            return ends(law, interval), log_likelihood(law, interval)

        (here, _), (change, slope) = jax.jvp(moved, (0.0,), (1.0,))
        return sum(map(jax.numpy.multiply, Curvature.at(*here).slopes, change)), slope, here[1]

    found, expected, gaps = both(given.location, given.shape)
    # A gap under 0.01 is taken to first order.
    assert_allclose(found[gaps > 0.02], expected[gaps > 0.02], rtol=0.02, atol=0.02)
    assert (gaps > 0.02).mean() > 0.8


def test_the_curvature_in_the_ends_is_that_of_a_logistic_intervals_mass():
    def minus_log_mass(ends):
        return -jax.numpy.log(jax.nn.sigmoid(ends[0]) - jax.nn.sigmoid(ends[0] - ends[1]))

    points = np.array([[0.3, 0.1], [-4.0, 2.0], [7.0, 5.0], [1.0, 40.0]])
    curvature = Curvature.at(*points.T)
    root = np.array([curvature.whiten(*unit) for unit in np.eye(2)])
    assert_allclose(
        np.einsum("ikn,jkn->nij", root, root), jax.jit(jax.vmap(jax.hessian(minus_log_mass)))(points), atol=1e-9
    )


def test_the_rows_scores_are_the_mean_slopes_of_their_log_masses():
    given = laws(1.0)
    counts = np.arange(200.0) % 9
    step = 1e-6
    scores = jax.jit(mixture.row_scores)(given, counts)[0]
    mean = jax.jit(lambda laws: mixture.log_masses(laws, counts).mean(0))
    shape = given.shape
    moves = [
        (scores.location, given._replace(location=given.location + step)),
        (scores.typical, given._replace(typical=given.typical + step)),
        (
            scores.shape.linear[1],
            given._replace(shape=shape._replace(linear=shape.linear + step * np.eye(3)[1, :, None])),
        ),
        (
            scores.shape.by_size[0, 1],
            given._replace(shape=shape._replace(by_size=shape.by_size + step * np.eye(2, k=1))),
        ),
        (scores.shape.bends[4], given._replace(shape=shape._replace(bends=shape.bends + step * np.eye(6)[4]))),
    ]
    for found, moved in moves:
        assert_allclose(found, (mean(moved) - mean(given)) / step, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("location", [-2.0, 3.0, 12.0])
def test_a_quantile_is_where_the_jittered_counts_reach_its_level(location):
    given = laws(location)
    levels = np.linspace(0.02, 0.9, 200)
    found = np.asarray(jax.jit(mixture.jittered_quantiles)(given, levels))
    low, high = (jax.jit(mixture.chances)(given, np.floor(found) - each).mean(axis=0) for each in (1, 0))
    assert_allclose(low + found % 1 * (high - low), levels, atol=1e-6)


def test_the_shapes_scores_are_its_priors_gradient():
    draws = reference.draw_prior(NORMAL, 5)
    fixed, groups, _ = reference.layout()
    panel = core.make_panel(np.ones(len(fixed)), fixed, groups, unpenalised=[0])
    gradients = jax.jit(jax.vmap(jax.grad(lambda drawn: log_prior(drawn, core.JointModel((), NORMAL), panel))))(draws)
    jax.tree.map(assert_allclose, shape_scores(draws.shape), gradients.shape)


@pytest.mark.slow
def test_the_log_density_is_the_definitions_and_has_its_gradient():
    draws = reference.draw_prior(NORMAL, 20)
    fixed, groups, offset = reference.layout()
    draws = draws._replace(shape=draws.shape._replace(linear=draws.shape.linear / 3))
    counts = np.random.default_rng(0).poisson(2, len(fixed))
    panel = core.make_panel(counts, fixed, groups, offset=offset, unpenalised=[0])
    centre = np.log(counts + 0.5).mean()
    # The reference subtracts two chances, which leaves a tiny mass no digits.
    beyond = reference.survival_of(draws, centre)
    is_plausible = (beyond(counts[:, None] - 1) - beyond(counts[:, None])).min(axis=0) > 1e-9
    assert is_plausible.sum() >= 10
    draws = jax.tree.map(lambda each: each[is_plausible], draws)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        both = jax.vmap(jax.value_and_grad(core.joint_log_density), (0, None, None))
        found, gradients = jax.jit(both)(draws, core.JointModel((), NORMAL), panel)
    expected = reference.log_posterior(draws, counts, NORMAL, centre)
    assert_allclose(found - found[0], expected - expected[0], atol=1e-4)
    moved = reference.log_posterior(draws._replace(coefficients=draws.coefficients + 1e-4), counts, NORMAL, centre)
    assert_allclose(gradients.coefficients.sum(axis=1), (moved - expected) / 1e-4, rtol=0.02, atol=0.05)
