"""The notes on a heap at either end, and on stray values."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from experiments.studies.joint import calibration, shapes
from experiments.studies.measurements import designs, heaps
from jaxqr.analysis.diagnostics.extremes import heap_notes, stray_notes
from jaxqr.analysis.diagnostics.separation import separation_notes
from jaxqr.cli.wording import FLAGGED
from jaxqr.design import build_design
from jaxqr.support.mentions import mentioning_flags

TABLE = designs.DESIGNS["normal"].table(0)


def noted(formula, table, takes_bounds=True, **options):
    return list(heap_notes(build_design(formula, table, **options), takes_bounds=takes_bounds))


def test_a_ceiling_is_named_with_the_option_that_ends_the_note():
    (note,) = noted(shapes.FORMULA, shapes.ceiling(0), takes_bounds=False)
    assert "ceiling at 30" in note and "joint=True and bounds=(None, 30)" in note
    with mentioning_flags(FLAGGED):
        (note,) = noted(shapes.FORMULA, shapes.ceiling(0), takes_bounds=False)
    assert "--joint and --bounds none,30" in note
    assert not noted(shapes.FORMULA, shapes.ceiling(0), bounds=(None, 30))


def test_a_frequency_table_has_the_ceiling_of_its_rows():
    table = pd.DataFrame({"y": range(11), "n": [*[100] * 10, 3000]})
    (note,) = noted("y ~ 1", table, weights="n")
    assert "3,000 rows" in note
    assert [note] == noted("y ~ 1", table.loc[table.index.repeat(table["n"])])


@pytest.mark.parametrize("left", ["y", "log(y)", "I(1 / y)"])
def test_a_measurements_heaps_are_named_in_its_columns_units(left):
    table = TABLE.assign(y=TABLE["y"].clip(8.25, 12))
    formula = f"{left} ~ x + (1 | subject)"
    (note,) = noted(formula, table, response="continuous")
    assert "floor at 8.25" in note and "ceiling at 12" in note and "bounds=(8.25, 12)" in note
    (note,) = noted(formula, table, response="continuous", bounds=(8.25, None))
    assert "floor" not in note and "bounds=(8.25, 12)" in note


def test_sound_tables_seldom_get_it():
    sound = [calibration.panel(family, seed, 150)[0] for family in calibration.FAMILIES for seed in range(5)]
    assert not [note for each in sound for note in noted(calibration.FORMULA, each)]
    rounded = heaps.SOUND["skewed, and rounded to half their SD"]
    assert 100 * heaps.share_noted(*rounded, 100) <= stats.binom.ppf(0.999, 100, 0.02)
    assert heaps.share_noted("continuous", lambda seed: rounded[1](seed).assign(y=lambda t: t["y"].clip(8)), 20) == 1


def test_a_cell_that_lies_wholly_at_a_bound_is_named():
    table = TABLE.assign(y=np.where(TABLE["treated"] == 1, 20, TABLE["y"]))
    (note,) = separation_notes(build_design(designs.FORMULA, table, response="continuous", bounds=(None, 20)))
    assert "the measurement is at its bound wherever treated is 1" in note


@pytest.mark.parametrize("left", ["pmin(y, 11)", "I(pmin(y, 11) + 0 * x)"])
def test_a_left_side_that_cannot_be_undone_must_first_be_a_column(left):
    (note,) = noted(f"{left} ~ x", TABLE, response="continuous")
    assert "ceiling at 11" in note and "a column of the table, and fit with bounds=(None, 11)" in note


def test_a_stray_value_is_named_and_heavy_tails_are_not():
    def notes(table):
        return list(stray_notes(build_design(designs.FORMULA, table, response="continuous"), resists=False))

    (note,) = notes(TABLE.assign(y=TABLE["y"].mask(TABLE.index == 7, 9999)))
    assert "9999 in row 7" in note and "joint=True" in note
    assert not [each for seed in range(20) for each in notes(designs.DESIGNS["heavy-tailed"].table(seed))]
