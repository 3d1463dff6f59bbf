"""For fixed curves, the moves of the effects and their covariances are exact MCMC."""

import generative
import jax
import jax.numpy as jnp
import joint_reference as reference
import numpy as np
import pytest
import wrong_joint_steps
from scipy import stats

from jaxqr import NormalPrior, core
from jaxqr.joint.chain import draw_random_part
from jaxqr.joint.distribution import Smoothed
from jaxqr.joint.likelihood import Likelihood
from jaxqr.joint.noise import draw_noise
from jaxqr.joint.rows import Rows
from jaxqr.joint.state import SPREAD_SD_SCALE, JointState, StepSizes, Tuning
from jaxqr.joint.steps.metropolis import Target
from jaxqr.joint.steps.shared import count_moves
from jaxqr.joint.steps.tuning import make_directions
from jaxqr.runner.compiling import Hints, jitted

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
MODEL = core.JointModel((), generative.NORMAL)
SPREAD_PRIOR = NormalPrior(sd_scale=SPREAD_SD_SCALE)
CURVES, LEAST_GAPS = reference.fanned_curves([1.0, 0.3, -0.2], 0.3), np.full(6, 0.06)
LIMIT = 4.5
"""Standard errors. Of 150 right means, one lies further out with a chance of one in a thousand."""


def run(panel, counts, effects, roots, sweeps):
    """Each chain's last effects and roots. The inputs lead with the chains, and nothing adapts."""
    tuning = Tuning(jnp.inf, jnp.array(0.3), None, None, tuple(0.5 * jnp.eye(each.shape[-1]) for each in roots))
    sizes = StepSizes(tuple(jnp.full(each.shape[1:], 0.5) for each in effects), jnp.full(count_moves(panel), -1.0))
    panel = jax.tree.map(jnp.asarray, panel)

    def chain(key, counts, effects, roots):
        own = panel.with_counts(counts)
        likelihood = Likelihood.of(Rows.of(own, MODEL.levels(own.dtype)), Smoothed(CURVES, LEAST_GAPS))
        target = Target(likelihood, own, MODEL.covariance_priors(len(own.factors)))
        directions = make_directions(own, tuning)

        def sweep(carry, noise):
            state = draw_random_part(noise, JointState(CURVES, *carry, tuning, sizes), target, directions)
            return (state.effects, state.roots), None

        return jax.lax.scan(sweep, (effects, roots), draw_noise(key, MODEL, own, sweeps))[0]

    keys = jax.random.split(jax.random.key(0, impl="philox2x32"), len(counts))
    compiled = jitted(jax.vmap(chain), Hints())
    return jax.device_get(compiled(keys, counts, effects, roots))


def knots_at(structure, shifts, log_spreads):
    fixed, _, offset = generative.layout(structure)
    linear = offset[:, None] + fixed @ CURVES[:, :-1].T + shifts[..., None] * CURVES[:, -1]
    return reference.knots(linear, LEAST_GAPS, log_spreads)


def knots_of(structure, effects):
    groups = generative.layout(structure)[1]
    shifts = sum(
        alpha[:, 0, codes] if columns is None else np.einsum("cen,ne->cn", alpha[..., codes], columns)
        for (codes, columns, _), alpha in zip(groups, effects[:-1], strict=True)
    )
    subjects = max((each.codes for each in groups), key=np.max)
    return knots_at(structure, shifts, effects[-1][:, 0, subjects])


def draw_prior(random, panel, chains):
    """Effects and roots, with zeros at the panel's empty levels."""
    parts = [(MODEL.prior, each.blocks, np.asarray(each.is_occupied)) for each in panel.factors]
    parts.append((SPREAD_PRIOR, (1,), max((occupied for *_, occupied in parts), key=len)))
    roots = [np.stack([generative.draw_root(random, prior, size) for _ in range(chains)]) for prior, size, _ in parts]
    units = [random.normal(size=(chains, sum(blocks), len(occupied))) * occupied for _, blocks, occupied in parts]
    return tuple(map(np.matmul, roots, units)), tuple(roots)


def in_errors(differences):
    """The mean of each column of independent draws, in standard errors."""
    return differences.mean(axis=0) / stats.sem(differences, axis=0)


def posterior_by_quadrature(counts, weights):
    """The means of sigma, tau, and each subject's a, a^2, b and b^2, by the midpoint rule in four dimensions."""
    subjects = generative.layout("intercepts")[1][0].codes
    a, b = np.linspace(-4, 4, 401), np.linspace(-3, 3, 201)
    shifts, log_spreads = (each[..., None] + 0 * counts for each in np.meshgrid(a, b, indexing="ij"))
    by_row = weights * reference.log_mass(knots_at("intercepts", shifts, log_spreads), counts)
    likelihood = np.exp(by_row @ np.eye(subjects.max() + 1)[subjects])

    sigma, tau = (np.arange(75) + 0.5) * 0.04, (np.arange(50) + 0.5) * 0.04
    on_a, on_b = (stats.norm.pdf(nodes, 0, sds[:, None]) for nodes, sds in ((a, sigma), (b, tau)))
    on_a, on_b = (each / each.sum(axis=1, keepdims=True) for each in (on_a, on_b))

    def integral(a_power, b_power):
        return np.einsum("sa,tb,abn->stn", on_a * a**a_power, on_b * b**b_power, likelihood, optimize=True)

    marginal = integral(0, 0)
    prior = np.outer(stats.norm.pdf(sigma, 0, MODEL.prior.sd_scale), stats.norm.pdf(tau, 0, SPREAD_SD_SCALE))
    posterior = prior * marginal.prod(axis=-1) / np.sum(prior * marginal.prod(axis=-1))
    moments = [np.tensordot(posterior, integral(*each) / marginal) for each in ((1, 0), (2, 0), (0, 1), (0, 2))]
    return np.concatenate([[posterior.sum(axis=1) @ sigma, posterior.sum(axis=0) @ tau], *moments])


@pytest.mark.parametrize("mistake", [None, wrong_joint_steps.extra_jacobian])
def test_intercepts_and_spread_effects_match_quadrature(mistake, monkeypatch):
    random, chains = np.random.default_rng(0), 2000
    weights = random.choice([0.5, 1, 2], sum(generative.SIZES))
    panel = generative.make_panel("intercepts", MODEL.prior, weights=weights)
    truth = random.normal(0, 0.8, (1, 1, 8)), random.normal(0, 0.4, (1, 1, 8))
    (counts,) = reference.draw_counts(random, knots_of("intercepts", truth))
    assert (counts == 0).any()
    if mistake:
        mistake(monkeypatch)
    (a, b), (sigma, tau) = run(panel, np.tile(counts, (chains, 1)), *draw_prior(random, panel, chains), sweeps=100)
    draws = np.hstack([each[:, 0] for each in (sigma, tau, a, a**2, b, b**2)])
    worst = np.abs(in_errors(draws - posterior_by_quadrature(counts, weights))).max()
    assert worst > 2 * LIMIT if mistake else worst < LIMIT


def statistics(structure, counts, effects, roots):
    """Bounded functions of each chain's state and counts."""
    columns = [np.maximum(reference.log_mass(knots_of(structure, effects), counts), -20).mean(axis=1)]
    for alpha, root in zip(effects, roots, strict=True):
        sds, units = np.linalg.norm(root, axis=-1), np.linalg.solve(root, alpha)
        correlations = root[:, 1:, 0] / sds[:, 1:]
        parts = sds, correlations, correlations**2, np.mean(units**2, axis=-1), units.mean(axis=-1) ** 2, alpha[..., 0]
        columns += [np.tanh(each / 2) for each in parts]
    return np.column_stack(columns)


@pytest.mark.parametrize("wrong", [False, True], ids=["right", "wrong"])
@pytest.mark.parametrize(
    ("structure", "sections", "mistake"),
    [
        ("slopes", 3, wrong_joint_steps.no_lkj),
        ("nested", 1, wrong_joint_steps.followers_unweighed),
        ("crossed", 1, wrong_joint_steps.free_exchange),
    ],
)
def test_the_joint_distribution_is_left_as_it_was(structure, sections, mistake, wrong, monkeypatch):
    """A draw from the prior is a draw from the posterior of the counts that it gave, and must stay one (Geweke)."""
    random, panel = np.random.default_rng(0), generative.make_panel(structure, MODEL.prior, sections=sections)
    assert sections == 1 or panel.factors[0].levels > len(generative.SIZES)
    before = draw_prior(random, panel, 2000)
    counts = reference.draw_counts(random, knots_of(structure, before[0]))
    if wrong:
        mistake(monkeypatch)
    after = run(panel, counts, *before, sweeps=10)
    assert sections == 1 or not any(each[..., len(generative.SIZES) :].any() for each in after[0])
    changes = statistics(structure, counts, *after) - statistics(structure, counts, *before)
    assert (np.mean(changes != 0, axis=0) > 0.9).all()
    worst = np.abs(in_errors(changes)).max()
    assert worst > 2 * LIMIT if wrong else worst < LIMIT
