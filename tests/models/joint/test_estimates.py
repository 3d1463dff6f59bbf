"""The second stage against quantile regression by linear programming."""

import jax
import numpy as np
import pytest
from scipy import optimize, sparse

from jaxqr.models.joint.curves import solve_quantile
from jaxqr.models.joint.distribution import Shape
from jaxqr.models.joint.rows import Imputed, Regression

pytestmark = pytest.mark.usefixtures("x64")
ROWS = 400
solve = jax.jit(solve_quantile)


def jittered_regression(counts, fixed, offset, weights, level, jitters):
    """The check loss of log(y + u - p), over evenly spread u."""
    latent = np.log(np.maximum(counts + (np.arange(jitters)[:, None] + 0.5) / jitters - level, 1e-9)) - offset
    # The dual problem, whose multipliers are the coefficients.
    columns = sparse.csr_array(np.tile(fixed, (jitters, 1)).T)
    limits = np.outer(np.tile(weights, jitters), [level - 1, level])
    dual = optimize.linprog(-latent.ravel(), A_eq=columns, b_eq=np.zeros(fixed.shape[1]), bounds=limits)
    return -dual.eqlin.marginals


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("mean", [1.5, 1e6])
def test_without_random_effects_a_level_is_jittered_quantile_regression(mean, level):
    """Whatever the first stage says: here its slopes are zero and its scale is wrong."""
    random = np.random.default_rng(0)
    fixed = np.column_stack([np.ones(ROWS), random.normal(size=(ROWS, 2))])
    offset = random.normal(0, 0.2, ROWS)
    weights = random.choice([0.5, 1.5], ROWS)
    counts = random.poisson(mean * np.exp(offset + fixed @ [0, 0.3, -0.2]) * random.gamma(5, 0.2, ROWS))
    arrays = (each.astype(np.float32) for each in (counts, offset, weights, fixed.T, fixed.T[:1]))
    rows = Regression(*arrays, np.log(mean), np.full(3, 1e-6), None)
    shape = Shape(np.tile([[-0.5], [0], [-6]], (4, 1, 1)), np.zeros((4, 2, 2)), np.zeros((4, 6)))
    location = np.array([np.log(mean), 0, 0])
    solution, settled = solve(np.array(level), rows, Imputed(np.tile(location, (4, 1)), shape, None, None))
    found = location + solution.departure[:-1]

    def distance(level):
        """How far the curve lies from the regression at this level, in standard errors, which are at least 0.025."""
        jitters = 40 if mean < 10 else 1
        expected = jittered_regression(counts, fixed, offset, weights, level, jitters)
        return np.abs(found - expected).max() / 0.025

    assert settled
    assert distance(level) < 0.1 < distance(level + 0.02)


def test_doubt_about_the_shape_blurs_a_far_rows_density_and_not_the_total():
    """The draws' scales scatter about the true one, which lowers their mean density at 0.9 by a tenth."""
    random = np.random.default_rng(0)
    is_far = np.arange(ROWS) == 0
    fixed = np.column_stack([np.ones(ROWS), random.normal(size=ROWS), is_far])
    counts = np.round(1e6 * np.exp(np.where(is_far, 2.4, random.logistic(0, 0.3, ROWS))))
    arrays = (each.astype(np.float32) for each in (counts, np.zeros(ROWS), np.ones(ROWS), fixed.T, fixed.T[:1]))
    rows = Regression(*arrays, np.log(1e6), np.full(3, 1e-6), None)

    def densities(scatter):
        linear = np.tile([[np.log(0.3)], [0], [-12]], (4, 1, 1))
        linear[:, 0, 0] += scatter * np.array([-1, 1, -1, 1])
        shape = Shape(linear, np.zeros((4, 2, 2)), np.zeros((4, 6)))
        draws = Imputed(np.tile([np.log(1e6), 0, 0], (4, 1)), shape, None, None)
        return np.asarray(solve(np.array(0.9), rows, draws)[0].densities[0])

    sure = densities(0)
    doubtful = densities(0.4)
    assert doubtful.sum() == pytest.approx(sure.sum(), rel=0.01)
    assert doubtful[0] > 3 * sure[0]
