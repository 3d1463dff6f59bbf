"""Whole new studies, drawn from a fit."""

import numpy as np
import pandas as pd
import pytest
from fits import simulated
from joint_fits import DATA, tilted
from scipy import stats

import jaxqr
from experiments.studies.joint import designs
from jaxqr import InputError

DESIGN = DATA.drop(columns="y")


def logs(tables):
    return np.log(np.array([each["y"] for each in tables]) + 0.5)


def test_the_papers_model_points_to_the_joint_one():
    with pytest.raises(InputError, match="joint=True"):
        simulated().simulate(tables=2)


@pytest.mark.slow
def test_each_table_has_the_design_with_new_subjects_who_differ_as_the_fitted_do():
    tables = tilted().simulate(DESIGN, tables=200)
    assert len(tables) == 200
    pd.testing.assert_frame_equal(tables[0][list(DESIGN)], DESIGN)
    assert tables[0].equals(tilted().simulate(DESIGN, tables=200)[0])
    assert not tables[0].equals(tilted().simulate(DESIGN, tables=200, seed=1)[0])

    def subject_means(values):
        means = values.reshape(*values.shape[:-1], -1, 5).mean(axis=-1)
        return means[..., ::2] - means[..., ::2].mean(axis=-1, keepdims=True)

    drawn = subject_means(logs(tables))
    seen = subject_means(logs([DATA]))[0]
    assert np.median(drawn.std(axis=1)) == pytest.approx(seen.std(), rel=0.2)
    # Had the subjects kept their fitted effects, these would correlate at about 0.8.
    assert abs(np.mean([np.corrcoef(each, seen)[0, 1] for each in drawn])) < 0.15


@pytest.mark.slow
def test_a_shift_adds_and_a_chosen_zero_leaves_no_difference_at_any_quantile():
    is_treated = DESIGN["treated"].to_numpy() == 1
    plain, shifted = (logs(tilted().simulate(DESIGN, tables=100, shift=each)) for each in (None, {"treated": 0.5}))
    np.testing.assert_array_equal(plain[:, ~is_treated], shifted[:, ~is_treated])
    assert np.median((shifted - plain)[:, is_treated]) == pytest.approx(0.5, abs=0.03)

    rows = pd.DataFrame({"x": np.tile([-1.0, 1.0], 100), "treated": 0})

    def p_value(**options):
        drawn = logs(tilted().simulate(rows, tables=100, **options))
        return stats.ks_2samp(drawn[:, ::2].ravel(), drawn[:, 1::2].ravel()).pvalue

    # The column x also widens the distribution, which a shift leaves as it is.
    assert p_value(coefficients={"x": 0}) > 0.01 > p_value(shift={"x": -tilted().coef().loc["x", 0.5]})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
def test_a_lag_runs_ahead_from_the_first_responses_and_a_transformation_is_undone():
    table = designs.lagged(0).assign(y=lambda each: each["y"] + 0.5)
    formula = "log(y) ~ x + log(lag(y, subject, time)) + (1 | subject)"
    fit = jaxqr.fit(formula, table, response="continuous", joint=True, method="laplace", quantiles=0.5)
    is_first = table["time"] == 0
    tables = fit.simulate(table, tables=3)
    assert tables[0].equals(fit.simulate(table.assign(y=table["y"].where(is_first)), tables=3)[0])
    for drawn in tables:
        assert drawn["y"][is_first].equals(table["y"][is_first])
        assert (drawn["y"] > 0).all()
        assert np.log(drawn["y"].median() / table["y"].median()) == pytest.approx(0, abs=0.4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shift": {"treatment": 1}}, "Did you mean 'treated'"),
        ({"shift": -0.3}, "a number each"),
        ({"shift": {"x": 1}, "coefficients": {"x": 1}}, "in both"),
        ({"tables": 0}, "tables must be"),
        ({"tables": 10**7}, "fewer tables"),
    ],
)
def test_what_cannot_be_drawn_is_named(options, words):
    with pytest.raises(InputError, match=words):
        tilted().simulate(**options)
