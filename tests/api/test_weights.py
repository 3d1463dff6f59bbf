"""Weights as frequencies and as a survey's."""

import numpy as np
import pandas as pd
import pytest
from fits import DATA, FORMULA, assert_same_answers, posterior_table, simulated, z_scores

import jaxqr
from experiments.studies.separate.weights import tally
from jaxqr import InputError, JaxqrWarning
from jaxqr.analysis.diagnostics.inputs import input_notes
from jaxqr.design import build_design
from jaxqr.models.separate.fitting import copies, preparation

SURVEY = DATA.assign(w=np.random.default_rng(0).integers(1000, 3000, len(DATA)))


@pytest.mark.slow
def test_sampling_weights_give_one_answer_at_any_scale(tmp_path):
    tables = [SURVEY.assign(w=SURVEY["w"] * scale) for scale in (1, 1 / SURVEY["w"].sum(), 1e9 / 7)]
    first, *others = (jaxqr.fit("y ~ ns(x, 2)", each, weights="w", weight_type="sampling") for each in tables)
    first.save(tmp_path / "fit.nc")
    for other in (*others, jaxqr.load(tmp_path / "fit.nc")):
        assert_same_answers(first, other)
    assert first.notes == []
    assert "sampling weights w" in str(first)
    assert "(300 units)" in str(first)
    assert first.to_core(0.5).panel.counts.size == len(DATA)


def test_equal_sampling_weights_are_no_weights():
    fit = jaxqr.fit(FORMULA, DATA.assign(w=2000), weights="w", weight_type="sampling")
    pd.testing.assert_frame_equal(fit.summary(), simulated().summary())


@pytest.mark.parametrize(
    ("weights", "weight_type", "suspect"),
    [
        (SURVEY["w"], None, True),
        (SURVEY["w"] / SURVEY["w"].sum(), None, True),
        (SURVEY["w"] / 7, None, True),
        (SURVEY["w"] / 2000, None, False),
        (SURVEY["w"] % 5 + 1, None, False),
        (SURVEY["w"], "frequency", False),
        (SURVEY["w"], "sampling", False),
    ],
)
def test_a_suspect_scale_is_doubted_unless_the_type_is_given(weights, weight_type, suspect):
    notes = list(input_notes(build_design(FORMULA, DATA.assign(w=weights), weights="w", weight_type=weight_type)))
    assert ['weight_type="sampling"' in each for each in notes] == ([True] if suspect else [])


@pytest.mark.filterwarnings("error::jaxqr.JaxqrWarning")
def test_the_doubt_is_a_warning_before_any_sampling(monkeypatch):
    monkeypatch.setattr("jaxqr.api.sampling.run", lambda *_, **__: pytest.fail("It began to sample."))
    with pytest.raises(JaxqrWarning, match=r"300 rows count as 6\d\d,\d\d\d"):
        jaxqr.fit(FORMULA, SURVEY, weights="w")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "x2", "weight_type": "frequency"}, "row 0.*not a whole number of rows"),
        ({"weights": "w", "weight_type": "survey"}, "weight_type must be one of"),
        ({"weight_type": "sampling"}, "Name their column too"),
    ],
)
def test_a_type_that_does_not_suit_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        jaxqr.fit(FORMULA, SURVEY.assign(x2=DATA["x"] ** 2), **options)


def test_large_frequencies_cost_their_square_root():
    design = build_design("y ~ x", SURVEY, weights="w", weight_type="frequency")
    tiled = preparation.prepare(design, jaxqr.NormalPrior()).panel
    assert tiled.counts.size < 50 * len(DATA)
    np.testing.assert_allclose(np.bincount(tiled.rows.ravel(), tiled.weights.ravel()), SURVEY["w"])
    widths = tiled.strata[1] * (tiled.weights > 0)
    np.testing.assert_allclose(np.bincount(tiled.rows.ravel(), widths.ravel()), 1, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", ["jitter", "interval"])
def test_stratified_copies_give_the_posterior_of_the_rows_written_out(smoothing, monkeypatch):
    data = tally(0).eval("w = w // 10")

    def table():
        options = {"weights": "w", "weight_type": "frequency", "smoothing": smoothing, "replicates": 4, "warmup": 100}
        return posterior_table(jaxqr.fit("y ~ x", data, **options)).query("kind == 'fixed'")

    stratified = table()
    monkeypatch.setattr(preparation, "strata_of", lambda copies, stratified: copies_drawing_freely(copies))
    wrong = table()
    monkeypatch.setattr(copies, "CHEAP_ROWS", 10**6)
    written = table()
    assert z_scores(stratified, written).max() < 4.5
    # An SD from n effective draws has a relative error of 1 / sqrt(2 n).
    error = np.sqrt(0.5 / stratified["ess"] + 0.5 / written["ess"])
    assert (np.abs(np.log(stratified["sd"] / written["sd"])) < 4.5 * error).all()
    assert (np.abs(np.log(wrong["sd"] / written["sd"])) > 4.5 * error).any()


def copies_drawing_freely(copies):
    return np.float32([[0], [1]]).repeat(copies.sum(), axis=1)
