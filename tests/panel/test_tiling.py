"""Padded tiles: few shapes, little waste, and the same sums."""

import jax
import numpy as np
import pytest
from fits import DATA, FORMULA, simulated

import jaxqr
from jaxqr import core
from jaxqr.panel.tiling import BUNDLE, padded_size
from jaxqr.runner import batches


def test_sizes_rise_in_steps_that_are_wide_but_waste_little():
    counts = np.arange(1, 30_000)
    sizes = np.array([padded_size(each) for each in counts])
    assert (sizes >= counts).all() and (np.diff(sizes) >= 0).all()
    assert np.diff(np.unique(sizes)).min() >= 32
    assert (sizes / counts)[counts > 5000].max() < 1.12


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("sections", [1, 3])
def test_subjects_in_order_of_size_are_summed_in_bundles(sections):
    random = np.random.default_rng(0)
    sizes = -np.sort(-random.integers(1, 12, (sections, 2304)))
    codes = random.permutation(np.repeat(np.arange(sizes.size), sizes.ravel()))
    values = random.normal(size=len(codes))
    effects = random.normal(size=(1, sizes.size))
    panel = core.make_panel(values, np.ones((len(codes), 1)), [core.Group(codes)], sections=sections, padded=True)
    (factor,) = panel.factors
    assert panel.counts.shape[1] == BUNDLE * factor.bundle_codes.size
    assert sorted(panel.rows[panel.weights > 0]) == list(range(len(codes)))
    totals = jax.jit(factor.total)(panel.counts * panel.weights)
    np.testing.assert_allclose(totals[0], np.bincount(codes, values, factor.levels))
    by_row = jax.jit(factor.predict)(effects) * panel.weights
    np.testing.assert_array_equal(by_row, effects[0, codes[panel.rows]] * panel.weights)


def test_a_refit_without_a_few_rows_or_subjects_has_the_same_programs(monkeypatch):
    shapes = set()
    make = batches.Program

    def noted(function, *arguments, **options):
        shapes.add(str(jax.tree.map(np.shape, arguments)))
        return make(function, *arguments, **options)

    monkeypatch.setattr(batches, "Program", noted)
    for data in (DATA, DATA.drop(index=[3, 50, 51]), DATA.query("subject not in (2, 7, 30)")):
        jaxqr.fit(FORMULA, data, draws=4, warmup=0)
    assert len(shapes) == 3


def test_each_subject_gets_its_own_effect_back_from_the_sorted_panel():
    """Shortening some subjects reorders them all in the panel, and leaves the others' effects much as they were."""
    shortened = DATA[(DATA["subject"] % 3 > 0) | (DATA.index % 5 > 0)]
    whole, fewer = (each.subject_effects()["mean"] for each in (simulated(), jaxqr.fit(FORMULA, shortened)))
    assert np.corrcoef(whole, fewer)[0, 1] > 0.95
