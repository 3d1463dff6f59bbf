"""Formulas as R users type them, against what R and lme4 make of them. r/matrices.R writes the reference."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxqr.design import build_design, build_rows, design_from_record, design_to_record
from jaxqr.errors import InputError

FOLDER = Path(__file__).with_name("r")
IN_R = dict(map(json.loads, (FOLDER / "matrices.jsonl").read_text().splitlines()))
CASES = [line.split("\t") for line in (FOLDER / "formulas.tsv").read_text().splitlines() if not line.startswith("#")]
TABLE = pd.read_csv(FOLDER / "table.csv", dtype={"numtext": str}, parse_dates=["date"]).astype(
    {
        "cat": pd.CategoricalDtype(["r", "q", "p"]),
        "o": pd.CategoricalDtype(["low", "mid", "high"], ordered=True),
        "dosecat": "category",
    }
)


def close(ours, theirs):
    return np.shape(ours) == np.shape(theirs) and np.allclose(ours, theirs, rtol=1e-7, atol=1e-7)


def paired(ours, theirs, alike):
    """Whether two lists hold the same things, in any order."""
    return len(ours) == len(theirs) and all(any(alike(one, other) for one in ours) for other in theirs)


def agreement(design, expected):
    """Whether the design has R's columns ("same"), other columns for R's model ("span"), or neither."""
    squares = (design.index.to_numpy() + 1.0) ** 2
    probes = np.c_[np.sin(squares), np.cos(squares)]

    def same_columns(columns, reference):
        return paired(columns.T @ probes, reference["columns"], close)

    def same_span(columns, reference):
        span = ((np.linalg.qr(columns)[0].T @ probes) ** 2).sum(axis=0)
        return columns.shape[1] == len(reference["columns"]) and close(span, reference["span"])

    def agrees(alike):
        def same_block(block, reference):
            first_rows, columns = block
            return close([first_rows @ probes], reference["units"]) and alike(columns, reference)

        return alike(design.fixed, expected["fixed"]) and paired(blocks, expected["random"], same_block)

    blocks = []
    for grouping in design.groupings:
        _, first_of_level = np.unique(grouping.codes, return_index=True)
        first_rows = first_of_level[grouping.codes] + 1  # These name the levels alike here and in R.
        blocks += [(first_rows, columns) for columns in np.hsplit(grouping.columns, np.cumsum(grouping.blocks)[:-1])]
    if not (close([probes.sum(axis=0)], expected["rows"]) and close([design.offset @ probes], expected["offset"])):
        return "differs"
    if agrees(same_columns):
        return "same"
    return "span" if agrees(same_span) else "differs"


def verdict(formula):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            design = build_design(formula, TABLE)
        except InputError:
            return "refused" if IN_R[formula] else "neither"
    # The plain count of dropped rows accounts only for a difference in the rows.
    messages = [str(each.message) for each in caught]
    warned = any(not text.startswith("Dropped") or "where R" in text for text in messages)
    if IN_R[formula] is None:
        return "not-in-r"
    if design.dropped and not close([np.sin((design.index.to_numpy() + 1.0) ** 2).sum()], IN_R[formula]["rows"][0][:1]):
        warned = True
    found = agreement(design, IN_R[formula])
    return f"{found},warned" if warned else found


@pytest.mark.parametrize(("expected", "formula"), CASES, ids=[formula for _, formula in CASES])
def test_a_formula_means_what_it_does_in_r(expected, formula):
    assert expected != "differs", "Another model than R's needs a warning or a refusal."
    assert verdict(formula) == expected


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("formula", [formula for expected, formula in CASES if expected not in ("refused", "neither")])
def test_it_means_the_same_for_new_rows_of_a_loaded_fit_and_warns_no_more(formula):
    with warnings.catch_warnings(action="ignore"):
        design = build_design(formula, TABLE)
    description, arrays = design_to_record(design)
    loaded = design_from_record(json.loads(json.dumps(description, allow_nan=False)), arrays)
    assert_array_equal(loaded.fixed, design.fixed)
    for chosen in ([], [0], [77, 5, 5, 31, 140, 9, 10, 11]):
        rows = build_rows(loaded, design.frame.iloc[chosen])
        assert_allclose(rows.fixed, design.fixed[chosen], atol=1e-12)
        assert_allclose(rows.offset, design.offset[chosen])
        for new, fitted in zip(rows.groupings, design.groupings, strict=True):
            assert_array_equal(new.codes, fitted.codes[chosen])
            assert_allclose(new.columns, fitted.columns[chosen], atol=1e-12)
