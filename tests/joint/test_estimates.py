"""Where whole chains come to rest."""

from functools import partial

import jax
import joint_reference as reference
import numpy as np
import pandas as pd
import pytest
import wrong_joint_steps
from scipy import optimize, stats

import jaxqr
from jaxqr import core
from jaxqr.analysis.joint.equations import JointEquations, inflation
from jaxqr.analysis.joint.jacobian import Sums
from jaxqr.analysis.joint.sandwich import Influence
from jaxqr.joint.grid import SHARES, SIZE
from jaxqr.runner.compiling import Hints, jitted

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
SUBJECTS, VISITS = 150, 8
CODES = np.repeat(np.arange(SUBJECTS), VISITS)
KEY = jax.random.key(0, impl="philox2x32")


def new_sampler(**lengths):
    """A `jit` of its own, so that a wrong step is traced and not found in the cache."""
    return jitted(partial(core.joint_sample, **lengths), Hints())


def poisson_panel(mean, sd):
    """The effects have exactly the SD given, which leaves only the counts' error in its estimate."""
    random = np.random.default_rng(0)
    x, effects = random.normal(size=len(CODES)), sd * stats.zscore(random.normal(size=SUBJECTS))
    return pd.DataFrame({"y": random.poisson(mean * np.exp(0.3 * x + effects[CODES])), "x": x, "id": CODES})


def sd_draws(sample, mean, sd):
    table = poisson_panel(mean, sd)
    fixed = np.column_stack([np.ones(len(table)), table.x])
    panel = core.make_panel(table.y.to_numpy(), fixed, [core.Group(CODES)])
    return np.ravel(sample(KEY, core.JointModel(()), panel).roots[0])


@pytest.mark.parametrize("mistake", [None, wrong_joint_steps.variance_shape])
def test_small_and_large_sds_are_recovered(mistake, monkeypatch):
    if mistake:
        mistake(monkeypatch)
    sample = new_sampler(replicates=1, draws=200, warmup=100)
    none, large, low = (sd_draws(sample, *each) for each in ((20, 0), (200, 2), (0.25, 0.6)))
    # A subject's mean log count has a variance of 1 / (20 visits). A small sigma^2 is known to the error of that.
    found_none = np.mean(none**2) < 3 / (20 * VISITS) * np.sqrt(2 / SUBJECTS)
    found_large = abs(large.mean() - 2) < 3 * 2 / np.sqrt(2 * SUBJECTS)
    # Such low counts say little of sigma: its draws have an SD near 0.14, so this asks only for its rough size.
    found_low = abs(low.mean() - 0.6) < 0.24
    assert [found_none, found_large, found_low] == [not mistake] * 3


@pytest.mark.parametrize("mistake", [None, wrong_joint_steps.unjittered])
def test_without_random_effects_the_estimate_solves_the_jittered_quantiles_equations(mistake, monkeypatch):
    random, levels = np.random.default_rng(0), (0.25, 0.5, 0.6, 0.9)
    fixed, offset = np.column_stack([np.ones(6000), random.normal(size=6000)]), random.normal(0, 0.05, 6000)
    counts, weights = random.poisson(2 * np.exp(offset + 0.1 * fixed[:, 1])), random.choice([0.5, 1.5], 6000)
    if mistake:
        mistake(monkeypatch)
    panel = core.make_panel(counts, fixed, offset=offset, weights=weights)
    draws = new_sampler(replicates=2, draws=500, warmup=100)(KEY, core.JointModel(levels), panel).coefficients

    def terms(coefficients, level):
        linear = (offset + fixed @ coefficients)[:, None]
        return fixed * weights[:, None] * reference.check_scores(level, linear, counts)

    distances = []
    for level, estimate in zip(levels, np.mean(draws, axis=(0, 1)), strict=True):
        total = lambda coefficients, level=level: terms(coefficients, level).sum(axis=0)  # noqa: E731
        root = optimize.root(total, np.array([0.5, 0.1]))
        assert root.success
        influence = np.linalg.solve(optimize.approx_fprime(root.x, total, 1e-3), terms(root.x, level).T)
        distances.append((estimate - root.x) / np.linalg.norm(influence, axis=1))
    # In standard errors. The draws vary by about one of them, so the mean of 1,000 is good to about 0.05.
    assert (np.abs(distances).max() < 0.25) != bool(mistake)


def test_the_chain_rests_where_the_sandwichs_equations_are_zero(monkeypatch):
    """The subjects' influences sum to the Newton step from the estimate to the equations' root."""
    table = poisson_panel(8, 0.7)
    # Subjects that differ in spread, skewed so that their spread effects do not average zero by themselves.
    random = np.random.default_rng(1)
    table["y"] = np.floor(table.y * np.exp(random.exponential(0.3, SUBJECTS)[CODES] * random.normal(size=len(table))))
    options = {"quantiles": (0.2, 0.5), "replicates": 2, "draws": 1000, "warmup": 200, "progress": False}
    posterior = jaxqr.fit("y ~ x + (1 | id)", table, joint=True, **options)._posterior

    def newton_steps():
        equations = JointEquations(posterior, 2000)
        equations.scores /= inflation(posterior)[:, None]
        units, curves, moments = posterior.design.groupings[0], posterior.mean_curves, equations.moments
        influence, mean = Influence(equations, units), SHARES @ curves[:SIZE]
        priors = -moments.shape_prior * (curves - mean)
        totals = Sums(*(each.sum(axis=0, keepdims=True) for each in influence.sums))
        totals.levels[0] += priors[:SIZE]
        totals.location[0] -= moments.location_prior * mean[:-1]
        core_step, steps = influence.solve(totals), []
        for place in range(len(curves)):
            own = equations.level_sums(units, place).sum(axis=0) + priors[place]
            step = equations.solve_level(equations.shape_equations(totals, own[None], place), core_step, place)
            steps.append(step[0] / np.linalg.norm(influence.curve(place), axis=0))
        return np.abs(steps)

    # In standard errors, of which the Monte Carlo error is under a tenth.
    right = newton_steps().max()
    wrong_joint_steps.no_widening(monkeypatch)
    wrong = newton_steps().max()
    assert right < 0.4 < wrong
