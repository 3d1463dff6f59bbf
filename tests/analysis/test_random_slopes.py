"""The test for a missing random slope, on the exact scores of a Gaussian mixed model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxqr.analysis.diagnostics.mundlak import Scores
from jaxqr.analysis.diagnostics.random_slopes import FALSE_ALARMS, random_slope_notes, slope_tests
from jaxqr.analysis.inference.mixed import MixedEquations
from jaxqr.design import build_design


def panel(formula="y ~ x + (1 | id)", subjects=200, copies=1, **options):
    random = np.random.default_rng(0)
    subject = np.repeat(np.arange(subjects), 4)
    x = random.normal(size=subjects)[subject] + random.normal(size=len(subject))
    table = pd.DataFrame({"y": 1, "id": subject, "x": stats.zscore(x), "z": random.normal(size=len(x)), "n": 2})
    return build_design(formula, table.assign(arm=subject % 2).loc[table.index.repeat(copies)], **options)


def scores_of(design, residuals):
    """The exact scores of the model in which the errors and the effects are all standard normal."""
    equations = MixedEquations(design, [np.eye(len(each.terms)) for each in design.groupings])
    effects = equations.solve(design.weights, equations.sides(design.weights, residuals[:, None]))[:, 0]
    return Scores(equations, design.weights, design.weights * (residuals - effects @ equations.z_transposed))


def drawn(design, seed, fanning=0.0, slope_sd=0.0, widening=0.0):
    random = np.random.default_rng(seed)
    x = design.frame["x"].to_numpy()
    effects, slopes = random.normal(size=(2, len(design.groupings[0].levels)))[:, design.groupings[0].codes]
    errors = np.sqrt(1 + widening * x**2) * random.normal(size=len(x))
    return (1 + fanning * x) * effects + slope_sd * slopes * x + errors


@pytest.mark.parametrize("widening", [0, 2])
def test_it_holds_its_level_even_if_the_errors_widen_unknown_to_the_model(widening):
    design = panel()
    p_values = [
        slope_tests(design, scores_of(design, drawn(design, seed, widening=widening)))[0].p_value for seed in range(200)
    ]
    for level in (FALSE_ALARMS, 0.1):
        assert np.sum(np.array(p_values) < level) <= stats.binom.ppf(0.999, 200, level)


@pytest.mark.parametrize(("fanning", "slope_sd"), [(0.3, 0), (0, 0.5)])
def test_it_finds_how_much_a_slope_changes_the_variance(fanning, slope_sd):
    design = panel()
    x = design.frame["x"]
    found = [slope_tests(design, scores_of(design, drawn(design, seed, fanning, slope_sd)))[0] for seed in range(40)]
    changes = [each.change for each in found]
    true = np.sqrt(np.mean(((1 + fanning * x) ** 2 - 1 + (slope_sd * x) ** 2) ** 2)) / 2
    assert abs(np.mean(changes) - true) < 4 * stats.sem(changes)
    assert np.median([each.p_value for each in found]) < FALSE_ALARMS


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("s(x) + z + arm + (1 | id)", "(1 + x | id)"),
        ("ns(x / 12, 3) + (1 | id)", "(1 + I(x / 12) | id)"),
        ("x + z + (z | id)", "(1 + z + x | id)"),
    ],
)
def test_the_note_spells_the_term_that_ends_it(terms, advice):
    design = panel(f"y ~ {terms}")
    residuals = drawn(design, 0, slope_sd=1.0)
    (note,) = random_slope_notes(design, scores_of(design, residuals))
    assert note.endswith(f"write {advice}.")
    mended = panel(f"y ~ {terms[: terms.rindex('(')]}{advice}")
    assert {each.covariate for each in slope_tests(mended, scores_of(mended, residuals))} <= {"z"}


def test_a_frequency_counts_as_so_many_rows():
    weighted = panel(weights="n", weight_type="frequency")
    repeated = panel(copies=2)
    residuals = drawn(weighted, 0, fanning=0.1)
    (first,) = slope_tests(weighted, scores_of(weighted, residuals))
    (second,) = slope_tests(repeated, scores_of(repeated, residuals.repeat(2)))
    assert first[1:] == pytest.approx(second[1:])
