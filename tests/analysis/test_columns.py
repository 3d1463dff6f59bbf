"""A category of many levels is held sparsely, which must change no result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from jaxqr.analysis.diagnostics import inputs
from jaxqr.analysis.diagnostics.separation import separation_notes
from jaxqr.analysis.inference import columns
from jaxqr.analysis.inference.clusters import Clusters, membership, subjects
from jaxqr.analysis.inference.mixed import MixedEquations
from jaxqr.design import build_design
from jaxqr.preparation.basis import standard_basis


@pytest.fixture
def design():
    random = np.random.default_rng(0)
    group = np.r_[np.arange(60).repeat(2), random.integers(0, 40, 780)]
    data = pd.DataFrame({"g": group, "id": random.integers(0, 150, 900), "rater": random.integers(0, 9, 900)})
    data = data.assign(year=random.integers(2000, 2020, 900), size=random.uniform(1, 5, 900))
    data["y"] = random.poisson(3 * data["size"]) * (group != 7)
    return build_design("y ~ year + I(year^2) + factor(g) + offset(size) + (1 + size | id) + (1 | rater)", data)


def test_sparse_and_dense_columns_agree(design, monkeypatch):
    basis = standard_basis(design, np.arange(900)).fixed
    scores = np.random.default_rng(1).standard_normal(900)

    def results():
        clusters = Clusters(design, basis, subjects(design))
        values = clusters.columns.values
        transform = clusters.columns.transform
        sums = membership(clusters.units, scores) @ values
        slope = inputs._poisson_slope(design, design.offset, 0 * design.offset)
        return values, list(separation_notes(design)), clusters.scatter(sums @ transform), slope

    values, notes, *found = results()
    monkeypatch.setattr(columns, "FEWEST_SPARSE", 10**6)
    full, expected_notes, *expected = results()
    assert sparse.issparse(values)
    assert not sparse.issparse(full)
    assert notes == expected_notes
    assert "wherever g is 7" in notes[0]
    for each, other in zip(found, expected, strict=True):
        assert_allclose(each, other, atol=1e-5 * np.abs(other).max())


def test_the_mixed_model_equations_are_solved(design):
    equations = MixedEquations(design, [np.array([[0.5, 0], [0.2, 0.3]]), np.array([[0.4]])])
    information = np.linspace(1, 9, 900)
    sides = equations.sides(information, np.column_stack([design.fixed[:, :2], np.zeros(900)]))
    effects = equations.z_transposed.toarray()
    expected = np.linalg.solve(effects * information @ effects.T + np.eye(len(effects)), sides)
    assert_allclose(equations.solve(information, sides), expected, atol=1e-7 * np.abs(expected).max())
    assert list(equations.outside(design.groupings[0])) == list(range(len(effects) - 9, len(effects)))


def test_a_design_is_checked_for_slips_once(design, monkeypatch):
    first = list(inputs.input_notes(design))
    monkeypatch.setattr(inputs, "_poisson_slope", lambda *_: pytest.fail("It was checked again."))
    assert list(inputs.input_notes(design)) == first
    assert "offset(log(size))" in first[0]
