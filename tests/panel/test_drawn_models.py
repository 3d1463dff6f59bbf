"""The tiled algebra against the dense one, on whole models drawn at random. Nothing here is compiled."""

from functools import cache, partial

import jax
import numpy as np
import numpy_backend
import pytest
import wrong_steps
from drawn_models import BALANCES, STRUCTURES, WEIGHTS, draw_model, flat, occupied
from scipy import stats

from jaxqr import core
from jaxqr.models.separate.steps.alpha_random_effects import draw_effects
from jaxqr.models.separate.steps.beta_fixed_effects import coefficient_step
from jaxqr.panel.elimination import eliminate, row_scores, shift_to_mean
from jaxqr.panel.fixed_system import fixed_moves, fixed_system
from jaxqr.panel.gaussian_rows import GaussianRows

CASES = 300
assert_close = partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-7)


@cache
def drawn_models():
    return [draw_model(seed) for seed in range(CASES)]


def paths(panel):
    """Which of the special paths a panel takes."""
    spanning = any(each.bundle_codes is not None for each in panel.factors)
    return {
        "no within columns, and subjects that span tiles": spanning and not len(panel.within.values),
        "no within columns, and one tile a subject": not spanning and not len(panel.within.values),
        "both kinds of column, and a random slope": bool(panel.between and len(panel.within.values))
        and panel.factors[0].size > 1,
        "no products of columns": panel.within.products is None,
        "sections of tiles": any(len(each.bundle_codes) > 1 for each in panel.factors if each.bundle_codes is not None),
        "three nested factors": max(map(len, panel.hierarchies)) > 2,
        "two hierarchies of several factors": sum(len(each) > 1 for each in panel.hierarchies) > 1,
        "no factors": not panel.factors,
        "a column with no data": not (panel.within.values * panel.weights).any(axis=(1, 2)).all(),
        "two large categories, and a factor": bool(panel.factors and panel.dummies and len(panel.dummies.sizes) > 1),
        "pairs of rows": bool(panel.dummies and panel.dummies.pairs),
        "a large category, and several factors": bool(len(panel.factors) > 1 and panel.dummies),
        "three nested intercepts": max(map(len, panel.hierarchies)) > 2
        and all(each.intercept_only for each in panel.factors),
        "empty levels": any(each.occupied < each.levels - 4 for each in panel.factors),
        "strata": panel.strata is not None,
    }


def check_sums(case, random):
    panel = case.panel
    state = case.state
    values = random.normal(size=len(case.counts)) * case.weights
    np.testing.assert_array_equal(np.sort(panel.rows[panel.weights > 0]), np.flatnonzero(case.weights))
    assert_close(panel.predict(state.coefficients, state.effects) * (panel.weights > 0), case.tiled(case.linear()))
    for at, factor in enumerate(panel.factors):
        columns = case.random_columns([at]).T.reshape(factor.size, factor.levels, -1)
        assert_close(factor.total(case.tiled(values)), columns @ values)
        crossed = factor.total(case.tiled(values), case.fixed.T[:, panel.rows])
        assert_close(crossed, (columns * values @ case.fixed).swapaxes(1, 2))


def check_gaussian_steps(case, random):
    panel = case.panel
    state = case.state
    fixed = case.fixed
    precision = random.exponential(size=len(fixed)) * case.weights
    slope = random.normal(size=len(fixed)) * case.weights
    rows = numpy_backend.immutable(GaussianRows(case.tiled(precision), case.tiled(slope)))
    for hierarchy in {*panel.hierarchies, ()}:
        columns = case.random_columns(hierarchy)
        prior = case.random_precision(hierarchy)
        own = columns.T * precision @ columns + prior
        link = columns.T * precision @ fixed
        right = columns.T @ slope - prior @ flat(state.effects[at] for at in hierarchy)
        to_mean = np.linalg.solve(own, right)
        absorbed = np.linalg.solve(own, link)
        schur = fixed.T * precision @ fixed - link.T @ absorbed
        gradient = fixed.T @ slope - link.T @ to_mean

        eliminated = eliminate(rows, panel, hierarchy, state.effects, state.roots)
        system = fixed_system(rows, panel, eliminated)
        assert_close(system.precision, schur)
        assert_close(system.gradient, gradient)
        assert_close(shift_to_mean(panel, eliminated) * (panel.weights > 0), case.tiled(columns @ to_mean))
        assert_close(row_scores(rows, panel, eliminated), case.tiled(slope - precision * (columns @ to_mean)))

        # A draw's distance from its conditional mean, in the conditional's own metric, is the length of its noise.
        ridge = np.array(1 / state.shrinkage.variances)
        normal = random.normal(size=panel.terms)
        step = coefficient_step(normal, state.coefficients, system, ridge, 0.0)
        whole = schur + np.diag(ridge)
        error = step - np.linalg.solve(whole, gradient - ridge * state.coefficients)
        assert_close(error @ whole @ error, normal @ normal)
        for spread in (0, 1):
            normals = [spread * random.normal(size=(each.size, each.levels)) * occupied(each) for each in panel.factors]
            moves = fixed_moves(rows, panel, eliminated, step)
            for equations in reversed(eliminated):
                old = state.effects[equations.position]
                moves = moves.inward(draw_effects(normals[equations.position], old, equations, moves, 0.0) - old)
            error = flat(moves.wider) - (to_mean - absorbed @ step)
            assert_close(error @ own @ error, np.sum(flat(normals[at] for at in hierarchy) ** 2), atol=1e-12)


def dense_log_likelihood(case):
    counts = case.counts
    level = case.quantile
    smoothing = case.model.smoothing
    laplace = stats.laplace_asymmetric
    latent = numpy_backend.asymmetric_laplace(case.linear(), case.state.scale, level)
    if isinstance(smoothing, core.Unsmoothed):
        return laplace.logpdf(counts, **latent)
    low = np.log(np.maximum(counts - level, 1e-300))
    high = np.log(counts + 1 - level)
    if isinstance(smoothing, core.Interval):
        from_left, from_right = (side(high, **latent) - side(low, **latent) for side in (laplace.cdf, laplace.sf))
        return np.log(np.where(high < latent["loc"], from_left, -from_right))
    # The average over the jitter, by Gauss's rule in z on each side of eta, where the integrand is smooth.
    low = np.maximum(low, -30)
    nodes, widths = np.polynomial.legendre.leggauss(30)
    average = (counts == 0) * level * laplace.logpdf(np.log(smoothing.zeta), **latent)
    kink = latent["loc"].clip(low, high)
    for first, last in ((low, kink), (kink, high)):
        points = first + (last - first) * (nodes[:, None] + 1) / 2
        average += (last - first) / 2 * (widths @ (laplace.logpdf(points, **latent) * np.exp(points)))
    return average


def check_log_density(case, random):
    coefficients, scale, effects, roots, shrinkage = case.state
    prior = case.model.prior
    expected = case.weights @ dense_log_likelihood(case) - (prior.sigma_shape + 1) * np.log(scale)
    expected -= prior.sigma_scale / scale
    if prior.name == "normal":
        shrunk = stats.norm.logpdf(coefficients, 0, prior.coefficient_scale)
    else:
        shrunk = stats.laplace.logpdf(coefficients, 0, shrinkage.penalty**-0.5)
        expected += stats.gamma.logpdf(shrinkage.penalty, prior.lambda_shape, scale=1 / prior.lambda_rate)
    spared = (case.fixed == 1).all(axis=0) & prior.standardised
    expected += np.where(spared, stats.norm.logpdf(coefficients, 0, prior.coefficients.intercept_scale), shrunk).sum()
    for factor, values, root in zip(case.panel.factors, effects, roots, strict=True):
        expected += np.sum(
            stats.multivariate_normal.logpdf(values.T[occupied(factor)], np.zeros(len(root)), root @ root.T)
        )
        # The covariance's own prior has nothing to do with the tiles, and test_density.py checks it.
        expected += prior.covariance.log_density(factor.blocks, root)
    assert_close(core.log_density(case.state, case.model, case.panel, case.quantile), expected)


def check_a_sweep_from_the_start(case, random):
    first = core.start(random, case.model, case.panel, case.quantile)
    second = core.step(random, first, case.model, case.panel, case.quantile)
    for state in (first, second):
        assert jax.tree.map(np.shape, state) == jax.tree.map(np.shape, case.state)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))
        assert state.scale > 0 and all((np.diag(root) > 0).all() for root in state.roots)
    assert (first.coefficients != second.coefficients).all()


def check_all(check, patch):
    cases = drawn_models()
    numpy_backend.install(patch)
    for seed, case in enumerate(cases):
        try:
            # Both branches of a `where` are computed, and NumPy would warn of the one that is thrown away.
            with np.errstate(all="ignore"):
                check(case, np.random.default_rng(seed))
        except Exception as error:
            error.add_note(f"In draw_model({seed}): {case.choices}, {case.model}")
            raise


@pytest.mark.slow
@pytest.mark.parametrize("check", [check_sums, check_gaussian_steps, check_log_density, check_a_sweep_from_the_start])
def test_every_drawn_model(check, monkeypatch):
    check_all(check, monkeypatch)


@pytest.mark.parametrize(
    ("mistake", "check"),
    [
        (wrong_steps.nested_factors_apart, check_gaussian_steps),
        (wrong_steps.between_columns_unseen, check_gaussian_steps),
        (wrong_steps.floors_forgotten, check_gaussian_steps),
        (wrong_steps.pairs_forgotten, check_gaussian_steps),
        (wrong_steps.tiles_misread, check_sums),
    ],
)
def test_a_wrong_step_disagrees_with_the_dense_algebra(mistake, check, monkeypatch):
    mistake(monkeypatch)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        check_all(check, monkeypatch)


def test_the_drawn_models_take_every_path():
    taken = [paths(case.panel) for case in drawn_models()]
    assert not [name for name in taken[0] if sum(each[name] for each in taken) < 3]
    for choice, options in {"balance": BALANCES, "structure": STRUCTURES, "weights": WEIGHTS}.items():
        assert {case.choices[choice] for case in drawn_models()} == set(options)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_jax_traces_a_whole_run_on_every_path():
    """Tracing is slow, so it takes one model for each path. Strict promotion makes it the harder test."""
    untraced = set(paths(drawn_models()[0].panel))
    while untraced:
        case = max(drawn_models(), key=lambda each: sum(paths(each.panel)[name] for name in untraced))
        untraced -= {name for name, taken in paths(case.panel).items() if taken}
        sample = partial(core.sample, replicates=2, draws=3, warmup=1)
        key = jax.eval_shape(jax.random.key, 0)
        levels = np.array([0.3, 0.6])
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            states = jax.eval_shape(sample, key, case.model, case.panel, levels)
            assert jax.eval_shape(core.log_density, case.state, case.model, case.panel, 0.5).shape == ()
        assert jax.tree.map(lambda each: each.shape[3:], states) == jax.tree.map(np.shape, case.state)
