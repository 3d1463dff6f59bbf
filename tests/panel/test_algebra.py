"""The blocked algebra against a dense solve."""

import generative
import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

from jaxqr import core
from jaxqr.panel import columns
from jaxqr.panel.elimination import eliminate, shift_to_mean
from jaxqr.panel.fixed_system import fixed_system
from jaxqr.panel.gaussian_rows import GaussianRows

pytestmark = pytest.mark.usefixtures("x64")


def dense_effects(groups, roots):
    """Z and the effects' prior precision, with the effects ordered by factor, effect and level."""
    columns = []
    priors = []
    for (codes, values, _), root in zip(groups, roots, strict=True):
        indicator = np.eye(codes.max() + 1)[codes]
        columns += [indicator] if values is None else [indicator * each[:, None] for each in values.T]
        priors.append(np.kron(np.linalg.inv(root @ root.T), np.eye(codes.max() + 1)))
    return np.hstack(columns), block_diag(*priors)


@pytest.mark.parametrize("products", [True, False])
@pytest.mark.parametrize("structure", ["intercepts", "correlated", "nested"])
def test_elimination_is_the_schur_complement(structure, products, monkeypatch):
    monkeypatch.setattr(columns, "MOST_PRODUCTS", columns.MOST_PRODUCTS * products)
    fixed, groups, _ = generative.layout(structure)
    panel = generative.make_panel(structure, generative.NORMAL)
    state = jax.tree.map(
        lambda each: each[0], generative.draw_joint(structure, core.Model(generative.NORMAL), 0.5, 1)[0]
    )
    assert (panel.between is None) == (structure == "nested")
    random = np.random.default_rng(0)
    precision = random.exponential(size=len(fixed))
    slope = random.normal(size=len(fixed))

    @jax.jit
    def blocked(panel):
        rows = GaussianRows(precision[panel.rows] * panel.weights, slope[panel.rows] * panel.weights)
        eliminated = eliminate(rows, panel, panel.nests[0], state.effects, state.roots)
        return fixed_system(rows, panel, eliminated), shift_to_mean(panel, eliminated)

    precision, slope = map(jax.numpy.asarray, (precision, slope))
    (schur, gradient), shift = blocked(panel)

    effects, prior = dense_effects(groups, state.roots)
    own = effects.T * precision @ effects + prior
    link = effects.T * precision @ fixed
    step = np.linalg.solve(own, effects.T @ slope - prior @ np.concatenate([each.ravel() for each in state.effects]))
    np.testing.assert_allclose(schur, fixed.T * precision @ fixed - link.T @ np.linalg.solve(own, link), atol=1e-9)
    np.testing.assert_allclose(gradient, fixed.T @ slope - link.T @ step, atol=1e-9)
    np.testing.assert_allclose(shift * panel.weights, (effects @ step)[panel.rows] * panel.weights, atol=1e-9)


@pytest.mark.parametrize("sections", [1, 3])
def test_tiles_hold_every_row_once_and_pad_little(sections):
    random = np.random.default_rng(0)
    codes = random.permutation(np.repeat(np.arange(300), np.append(random.integers(1, 12, 299), 400)))
    values = random.normal(size=len(codes))
    panel = core.make_panel(values, np.ones((len(codes), 1)), [core.Group(codes)], sections=sections)
    totals = panel.factors[0].total(jax.numpy.asarray(panel.counts * panel.weights))
    np.testing.assert_allclose(totals[0, :300], np.bincount(codes, values))
    assert sorted(panel.rows[panel.weights > 0]) == list(range(len(codes)))
    assert panel.counts.size < 2 * len(codes)
