"""Simulated paths that reach a value which the formula cannot take."""

import numpy as np
import pandas as pd
import pytest

from jaxqr import InputError
from jaxqr.analysis.prediction.forecasts import Simulator, run_ahead
from jaxqr.analysis.prediction.scales import untransformed
from jaxqr.api.asking import ask
from jaxqr.design import build_design
from jaxqr.errors import NotFiniteWarning

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")
RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"id": np.repeat(range(20), 6), "t": np.tile(range(6), 20), "y": RANDOM.integers(2, 8, 120)})
TABLE["x"] = RANDOM.normal(size=120)
NEW = pd.DataFrame({"id": np.repeat([0, 1], 3), "t": [6, 7, 8] * 2, "x": 0.0}, index=list("abcdef"))


def forecast(formula, stray, response="count", new=NEW):
    """Forecast by three draws, all of which are 5 but the second one of the first subject's first period."""
    design = build_design(formula, TABLE, response=response)

    def draw(rows):
        assert np.isfinite(rows.fixed).all()
        drawn = np.full(rows.offset.shape, 5)
        drawn[1, rows.index == "a"] = stray
        return drawn

    asked = ask(design, new, runs_ahead=True)
    return run_ahead(design, asked.ahead, asked.rows, Simulator(3, draw, np.full(len(design.terms), 0.1)))


@pytest.mark.parametrize(
    ("formula", "stray", "response"),
    [
        ("y ~ log(lag(y, id, t))", -3, "continuous"),
        ("y ~ lag(sqrt(y), id, t)", -3, "continuous"),
        ("y ~ bs(lag(y, id, t), 4)", 30, "continuous"),
        ("y ~ lag(y, id, t)", 10_000, "count"),
        ("y ~ offset(log(lag(y, id, t)))", 0, "count"),
        ("y ~ factor(lag(y, id, t))", 30, "count"),
        ("y ~ cut(lag(y, id, t), c(0, 4, 10))", 30, "count"),
        ("y ~ lag(y > 4, id, t) + log(lag(y, id, t)) + (1 | id)", 0, "count"),
    ],
)
def test_only_the_path_that_leaves_the_range_is_lost_and_it_is_counted(formula, stray, response):
    with pytest.warns(NotFiniteWarning, match="simulated values of lag.*up to 1 of a row's 3 draws, in 2 of the 6"):
        drawn = forecast(formula, stray, response)
    expected = np.full((3, 6), 5.0)
    expected[1, :3] = stray, np.nan, np.nan
    np.testing.assert_array_equal(drawn, expected)


@pytest.mark.parametrize(
    ("formula", "stray", "response", "advised"),
    [
        ("y ~ log(lag(y, id, t))", -3, "continuous", "y ~ lag(y, id, t)"),
        ("y ~ log(lag(y, id, t))", -3, "continuous", "log(y) ~ log(lag(y, id, t))"),
        ("y ~ lag(y, id, t)", 10_000, "count", "log1p(lag(y, id, t))"),
    ],
)
def test_the_advised_term_loses_no_path(formula, stray, response, advised):
    with pytest.warns(NotFiniteWarning) as caught:
        forecast(formula, stray, response)
    assert advised in str(caught.pop(NotFiniteWarning).message)
    assert np.isfinite(forecast(advised if "~" in advised else f"y ~ {advised}", stray, response)).all()


def test_a_fault_in_the_users_own_row_is_not_blamed_on_the_simulation():
    with pytest.raises(InputError, match="Row e predicts a count above"):
        forecast("y ~ x + lag(y, id, t)", 5, new=NEW.assign(x=[0, 0, 0, 0, 1e4, 0]))


def test_a_lost_path_stays_nan_on_the_scale_of_the_response():
    design = build_design("log(y) ~ x", TABLE, response="continuous")
    np.testing.assert_allclose(untransformed(design, np.array([np.log(3), np.nan]), "response"), [3, np.nan])
