"""Tables with a column for each visit."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from jaxqr.design import build_design
from jaxqr.design.provenance import explained
from jaxqr.errors import InputError, JaxqrWarning
from jaxqr.table import read_table


def wide(*names):
    """Two subjects, whose counts run on from 10 and from 20."""
    rows = [[f"s{subject}", "a", *(str(10 * subject + at) for at in range(len(names)))] for subject in (1, 2)]
    return "\n".join(map(",".join, [["id", "arm", *names], *rows]))


@pytest.mark.parametrize(
    ("names", "stack", "visits", "counts"),
    [
        (["y1", "y2"], "y", [1, 2], [10, 11]),
        (["Y_10", "Y_02"], ["y"], [2, 10], [11, 10]),
        (["y.week0.5", "y.week4"], "y", [0.5, 4], [10, 11]),
        (["t1_y", "t2_y"], "y", [1, 2], [10, 11]),
        (["y_pre", "y_post"], "y", ["pre", "post"], [10, 11]),
        (["Week 1", "Week 4"], "y=week", [1, 4], [10, 11]),
        (["before", "after"], "y=before, after", ["before", "after"], [10, 11]),
        (["m3", "m6", "m9"], {"y": ["m3", "m9"]}, [3, 9], [10, 12]),
    ],
)
def test_stacking_gives_a_row_for_each_visit(read, names, stack, visits, counts):
    table = read(wide(*names), stack=stack)
    assert (table.index.tolist(), table["id"].tolist()) == ([2, 2, 3, 3], ["s1", "s1", "s2", "s2"])
    assert table["visit"].tolist() == visits * 2
    assert table["y"].tolist() == [*counts, *(count + 10 for count in counts)]


def test_several_measures_with_gaps_and_no_identifier(read):
    table = read(
        "arm;y1;y2;dose1;dose2\na;1;;;0,5\na;-9;4;NA;1,5\n",
        stack=["y", "dose"],
        stack_as="week",
        missing="-9",
        text="week",
    )
    expected = {"id": [1, 1, 2, 2], "arm": "a", "week": ["1", "2"] * 2, "y": [1, None, None, 4]}
    expected["dose"] = [None, 0.5, None, 1.5]
    pd.testing.assert_frame_equal(table.reset_index(drop=True), pd.DataFrame(expected))


def test_labels_and_types_follow_the_stacked_columns(tmp_path):
    table = pd.DataFrame({"id": [1, 2], "y1": [1, 2], "y2": [3, 99], "site1": ["1", "2"], "site3": ["2", "3"]})
    pyreadstat.write_sav(table, path := tmp_path / "wide.sav", variable_value_labels={"y2": {99: "Refused"}})
    with pytest.warns(JaxqrWarning, match="'y' has the labelled code 99"):
        long = read_table(path, stack=["y", "site"])
    np.testing.assert_array_equal(long["y"], [1, 3, np.nan, 2, 99, np.nan])
    assert long["site"].dropna().tolist() == ["1", "2", "2", "3"]


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (["y1", "y2"], {"stack": "z"}, "no columns such as z1 and z2"),
        (["y1", "y2"], {"stack": "y=y1,y3"}, "no column 'y3' to stack"),
        (["y1", "y2"], {"stack": "y1,y2"}, "a new name and the columns"),
        (["y1", "y2"], {"stack": ["y", "z=y"]}, "'y1' would be stacked twice"),
        (["y1", "y2", "y"], {"stack": "y"}, "a column 'y' already.*--stack"),
        (["y1", "y2", "Visit"], {"stack": "y"}, "a column 'visit' already.*--stack-as"),
        (["y1", "y2", "x3", "x4"], {"stack": ["y", "x"]}, "share no visit"),
        (["y_week1", "y_week2", "y_day1", "y_day2"], {"stack": "y"}, "could mean the columns"),
    ],
)
def test_a_doubtful_request_is_refused(read, names, options, message):
    with pytest.raises(InputError, match=message):
        read(wide(*names), **options)


def test_a_bad_cell_keeps_its_line(read):
    with pytest.raises(InputError, match="'y' has 'ill' on line 3"):
        read(wide("y1", "y2").replace("21", "ill"), stack="y")


@pytest.mark.parametrize(
    ("names", "formula", "stack"),
    [
        (["y1", "y2"], "y ~ visit", "y"),
        (["y_pre", "y_post"], "y ~ visit", "y"),
        (["Week 1", "Week 2"], "count ~ visit", "count=week"),
        (["y1", "y2"], "y1 ~ visit", "y"),
    ],
)
def test_the_error_says_how_to_stack(read, names, formula, stack):
    table = read(wide(*names))
    with pytest.raises(InputError, match=f"looks wide.*--stack {stack} ") as caught, explained(formula, table):
        build_design(formula, table)
    assert "Did you mean" not in str(caught.value)
    assert len(read(wide(*names), stack=stack)) == 4


def test_a_slip_beside_numbered_covariates_is_only_a_slip(read):
    table = read(wide("count", "x1", "x2"))
    with pytest.raises(InputError, match=r"Did you mean 'count'\?$"), explained("cont ~ x1", table):
        build_design("cont ~ x1", table)
