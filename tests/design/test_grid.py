"""The cells of a rounded column, above all where the formula transforms it, before any sampling."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxqr import InputError
from jaxqr.analysis.diagnostics.extremes import heap_notes
from jaxqr.analysis.prediction.probabilities import cdf_table
from jaxqr.analysis.prediction.rounding import as_recorded, cell_tops
from jaxqr.analysis.prediction.scales import on_scale, untransformed
from jaxqr.design import build_design, design_from_record, design_to_record
from jaxqr.models.joint.fitting.preparation import prepare_joint

RANDOM = np.random.default_rng(0)
NORMALS = RANDOM.normal(size=600)
UNROUNDED = np.exp(0.8 + 0.7 * NORMALS)
WHOLE = UNROUNDED.round().clip(1)
TITRES = 10 * 2.0 ** RANDOM.binomial(6, 0.4, 600)

# The left side, its function, the column, its step, and the least and the greatest value that it could hold.
CASES = [
    ("log(y)", np.log, WHOLE, 1, 1, np.inf),
    ("log(y)", np.log, (WHOLE / 10).round(1), 0.1, 0.1, np.inf),
    ("log(y)", np.log, WHOLE + 20, 1, 1, np.inf),
    ("log1p(y)", np.log1p, WHOLE - 1, 1, 0, np.inf),
    ("log(y + 0.5)", lambda y: np.log(y + 0.5), WHOLE - 1, 1, 0, np.inf),
    ("sqrt(y)", np.sqrt, (WHOLE - 1) / 2, 0.5, 0, np.inf),
    ("I(-log(y))", lambda y: -np.log(y), WHOLE, 1, 1, np.inf),
    ("log(y / (10 - y))", lambda y: np.log(y / (10 - y)), WHOLE.clip(max=9), 1, 1, 9),
]
each_case = pytest.mark.parametrize(("left", "function", "column", "step", "least", "greatest"), CASES)


def measured(left, column, right="1", **options):
    return build_design(
        f"{left} ~ {right}", pd.DataFrame({"y": column, "x": NORMALS}), response="continuous", **options
    )


def ends_of_cells(design):
    """The ends of the rows' cells on the scale of the left side, (2, rows). An open end is infinite."""
    middles, widths, censoring = design.responses
    bottom, top = (design.scaling.restore(middles + side * widths / 2, design.offset) for side in (-1, 1))
    if censoring is None:
        return np.stack([bottom, top])
    return np.stack([np.where(censoring < 0, -np.inf, bottom), np.where(censoring > 0, np.inf, top)])


@each_case
def test_a_cell_is_the_image_of_the_recorded_one(left, function, column, step, least, greatest):
    direction = np.sign(function(2) - function(1))
    with np.errstate(all="ignore"):
        under = np.where(column == least, -direction * np.inf, function(column - step / 2))
        over = np.where(column == greatest, direction * np.inf, function(column + step / 2))
    assert_allclose(ends_of_cells(measured(left, column, "offset(x)")), np.sort([under, over], axis=0), atol=1e-8)


@each_case
def test_draws_and_probabilities_are_of_the_recorded_column(left, function, column, step, least, greatest):
    design = measured(left, column)
    latent = design.y.mean() + 3 * design.y.std() * NORMALS  # Far beyond the fitted values too.
    drawn = untransformed(design, as_recorded(design, latent), "response")
    assert_array_equal(drawn, ((drawn / step).round() * step).round(9))
    assert least <= drawn.min() and drawn.max() <= greatest
    assert not np.isin(drawn, column).all() or np.isfinite(greatest)

    def cdf(values):
        return np.tile(np.mean(latent[:, None] <= cell_tops(design, values), axis=0), (len(column), 1))

    asked = [-5, *(step * np.array([0, 0.9, 1, 1.4, 1.6, 2, 3, 9, 25, 40])).round(9), 1e9]
    found = cdf_table(design, design, asked, "response", cdf).iloc[0]
    assert_allclose(found, np.mean(drawn[:, None] <= asked, axis=0), atol=1e-12)


@each_case
def test_predicted_quantiles_stay_within_what_can_be_recorded(left, function, column, step, least, greatest):
    design = measured(left, column)
    found = on_scale(design, design, 40 * NORMALS[None], (0.5,), "response")
    assert found.min() == least and found.max() <= greatest


@pytest.mark.parametrize(
    ("column", "step", "options"),
    [
        (WHOLE, 1, {}),
        ((WHOLE / 10).round(1), 0.1, {}),
        (5 * WHOLE - 1e6, 5, {}),
        (np.r_[2.4217, WHOLE[1:]], 1, {}),  # A stray is never drawn.
        ((3400 + 500 * NORMALS).round(), 1, {}),  # Most tie with none.
        (np.resize([2500.0, 2504, 2510, 2519, 3001], 600), 1, {}),  # No two are neighbours.
        (np.where(WHOLE > 1, 5 * WHOLE, (4 * UNROUNDED).round()), 1, {}),  # Most cells are wider than the step.
        (WHOLE.clip(max=6), 1, {"bounds": (None, 6)}),
    ],
)
def test_untransformed_draws_and_probabilities_keep_to_the_grid_beyond_the_fitted_values(column, step, options):
    design = measured("y", column, **options)
    latent = column.mean() + 3 * column.std() * NORMALS
    drawn = as_recorded(design, latent)
    assert_array_equal(drawn, ((drawn / step).round() * step).round(9))
    assert np.abs(drawn - latent).max() <= max(step, design.scaling.step) / 2 + 1e-9
    assert not np.isin(drawn, column).all()
    asked = np.r_[-np.inf, drawn, drawn - 0.1 * step, drawn + 0.7 * step, np.inf]
    assert_array_equal(latent[:, None] <= cell_tops(design, asked), drawn[:, None] <= asked)


@pytest.mark.parametrize("column", [UNROUNDED, UNROUNDED.clip(1), np.log(WHOLE)])
def test_values_that_share_no_step_leave_the_draws_beyond_them_unrounded(column):
    latent = column.max() + 1 + UNROUNDED
    assert_array_equal(as_recorded(measured("y", column), latent), latent)


@pytest.mark.parametrize("left", ["y", "log(y)"])
def test_a_lost_draw_stays_lost(left):
    assert np.isnan(as_recorded(measured(left, WHOLE), np.array([np.nan, 1.0]))).tolist() == [True, False]


def test_an_open_cell_has_its_value_in_the_middle():
    design = measured("log(y)", WHOLE)
    middles, widths, _ = design.responses.take(WHOLE == 1)
    assert_allclose(design.scaling.restore(middles, 0), 0, atol=1e-8)
    assert_allclose(design.scaling.unit * widths, 2 * np.log(1.5))


@pytest.mark.parametrize(("left", "side"), [("log(y)", 1), ("I(-log(y))", -1)])
def test_a_bound_opens_its_cell_and_keeps_the_inner_end(left, side):
    column = WHOLE.clip(2, 6)
    under, over = (side * ends_of_cells(measured(left, column, bounds=(2, 6))))[::side]
    assert_allclose(under, np.where(column == 2, -np.inf, np.log(column - 0.5)), atol=1e-8)
    assert_allclose(over, np.where(column == 6, np.inf, np.log(column + 0.5)), atol=1e-8)


def test_a_bound_at_the_last_value_changes_nothing():
    assert_allclose(
        ends_of_cells(measured("log(y)", WHOLE, bounds=(1, None))), ends_of_cells(measured("log(y)", WHOLE))
    )


def test_a_floor_in_the_formula_is_one_in_the_table():
    floored = measured("log(pmax(y, 1))", UNROUNDED.round())
    assert_allclose(ends_of_cells(floored), ends_of_cells(measured("log(y)", WHOLE)))


@pytest.mark.parametrize("left", ["scale(log(y))", "center(log(y))", "I(log(y) - mean(log(y)))"])
def test_centring_a_logarithm_moves_its_cells_and_can_be_undone(left):
    design = measured(left, WHOLE)
    logs = np.log(WHOLE)
    unit = logs.std(ddof=1) if left.startswith("scale") else 1
    expected = (ends_of_cells(measured("log(y)", WHOLE)) - logs.mean()) / unit
    assert_allclose(ends_of_cells(design), expected, atol=1e-8)
    assert_allclose(untransformed(design, design.y, "response"), WHOLE)


def test_only_a_heap_with_room_beyond_it_is_called_a_floor():
    assert not list(heap_notes(measured("log(y)", WHOLE), takes_bounds=True))
    (note,) = heap_notes(measured("log(y)", WHOLE.clip(3)), takes_bounds=True)
    assert "bounds=(3, None)" in note


@pytest.mark.parametrize(
    ("left", "column", "step"),
    [
        ("log(y)", np.exp(6 + 2 * NORMALS).round().clip(1), 1),  # Most tie with none, and the lowest cells are wide.
        ("log(y)", (WHOLE / 10).astype("f4"), 0.1),
        ("log(y)", np.r_[2.4217, WHOLE[1:]], 1),
        ("log(y)", WHOLE.clip(max=3), 1),
        ("scale(log(y))", WHOLE, 1),
        ("log(y)", np.where(WHOLE > 2, (4 * UNROUNDED / 5).round() * 5, (4 * UNROUNDED).round()).clip(1), 1),
    ],
)
def test_the_step_is_the_columns(left, column, step):
    assert measured(left, column).grid.step == pytest.approx(step, rel=1e-6)


@pytest.mark.parametrize(
    ("left", "column"),
    [
        ("y", WHOLE),
        ("I(3 - y / 7)", WHOLE),
        ("log2(y)", TITRES),
        ("log2(y)", TITRES.clip(20, 80)),
        ("log(y + 1)", np.where(TITRES == 10, 0, TITRES)),
        ("floor(y / 2)", WHOLE),
        ("log(y)", UNROUNDED),
        ("log(y)", np.r_[UNROUNDED[:590], UNROUNDED[:10]]),  # A repeated row shows no rounding.
        ("log(y)", UNROUNDED.clip(1)),
        ("I((y - 3.2)^2)", WHOLE),
        ("I(log(y) - x)", WHOLE),
        ("log(as.numeric(y))", WHOLE.astype(int).astype(str)),
    ],
)
def test_elsewhere_all_cells_are_alike(left, column):
    assert measured(left, column).responses.resolution.shape == ()


def test_the_panel_has_each_rows_cell_and_splits_it_with_the_rows():
    design = measured("log(y)", WHOLE, "x")
    panel = prepare_joint(design).panel
    for found, expected in zip((panel.counts, panel.resolution, panel.censoring), design.responses, strict=True):
        assert_array_equal(found[panel.weights > 0], expected[panel.rows][panel.weights > 0])
    assert panel.section_axes.resolution == panel.section_axes.counts


def test_a_record_keeps_the_grid_and_one_without_it_has_cells_of_one_width():
    design = measured("log(y)", WHOLE)
    description, arrays = design_to_record(design)
    description = json.loads(json.dumps(description))
    assert_array_equal(ends_of_cells(design_from_record(description, arrays)), ends_of_cells(design))
    with pytest.raises(InputError, match="rounding is no grid"):
        design_from_record(description | {"grid_step": 0}, arrays)
    del description["grid_step"]
    bottom, top = ends_of_cells(design_from_record(description, arrays))
    assert_allclose([design.y - bottom, top - design.y], design.scaling.step / 2, rtol=1e-6)
