"""The regressor, in scikit-learn's own machinery."""

import inspect
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from fits import DATA, FORMULA, simulated
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

import jaxqr
from jaxqr import InputError
from jaxqr.api.options import DECLARED, Default
from jaxqr.sklearn import QuantileMixedRegressor

TERMS = FORMULA.removeprefix("y ")
X = DATA.drop(columns="y")
Y = DATA["y"]
SHORT = {"replicates": 2, "draws": 200, "warmup": 100}


def test_it_has_every_option_of_fit_with_its_default():
    own = {name: each.default for name, each in inspect.signature(QuantileMixedRegressor).parameters.items()}
    wanted = {name: None if isinstance(each.default, Default) else each.default for name, each in DECLARED.items()}
    # The folds of a search would share a checkpoint, and each would draw a bar.
    del wanted["quantiles"], wanted["checkpoint"]
    assert own == wanted | {"formula": "~ .", "quantile": 0.5, "unseen": "population", "progress": False}


def test_it_predicts_and_scores_as_the_fit_does():
    model = QuantileMixedRegressor(TERMS, quantile=0.75)
    with pytest.raises(NotFittedError):
        model.predict(X)
    model = pickle.loads(pickle.dumps(clone(model).fit(X, Y.set_axis(Y.index[::-1]))))  # y goes by position.
    fit = simulated(quantiles=0.75)
    new = X.assign(subject=X["subject"] + 30)
    pd.testing.assert_series_equal(model.coef_, fit.at(0.75).coef())
    for unseen in ("population", "typical"):
        np.testing.assert_array_equal(
            model.set_params(unseen=unseen).predict(new), fit.predict(new, unseen=unseen)[0.75]
        )
    assert model.score(X, Y) == pytest.approx(-fit.calibration()["check_loss"].item())


def test_y_is_never_a_covariate_and_never_replaces_one():
    terms = ["Intercept", "x", "treated"]
    inside = QuantileMixedRegressor("~ . + (1 | subject)").fit(DATA[["y", "x", "treated", "subject"]], Y)
    assert list(inside.coef_.index) == terms
    renamed = QuantileMixedRegressor("~ y + treated + (1 | subject)").fit(X.rename(columns={"x": "y"}), Y.to_numpy())
    np.testing.assert_array_equal(renamed.coef_, inside.coef_)


@pytest.mark.parametrize(
    ("options", "table", "message"),
    [
        ({"formula": FORMULA}, X, "must have no left side"),
        ({"formula": TERMS, "quantile": [0.1, 0.9]}, X, "quantile must lie strictly between"),
        ({"formula": TERMS, "unseen": "new"}, X, "unseen must be one of"),
        ({"formula": TERMS}, X.to_numpy(), r'set_output\(transform="pandas"\)'),
    ],
)
def test_mistakes_are_named(options, table, message):
    with pytest.raises(InputError, match=message):
        QuantileMixedRegressor(**options).fit(table, Y)


@pytest.mark.slow
def test_sample_weights_are_the_fits_weights():
    weights = np.arange(len(Y)) % 3
    model = QuantileMixedRegressor(TERMS, **SHORT).fit(X, Y, weights)
    fit = jaxqr.fit(FORMULA, DATA.assign(w=weights), quantiles=0.5, weights="w", **SHORT)
    pd.testing.assert_series_equal(model.coef_, fit.at(0.5).coef())
    with pytest.raises(InputError, match="not both"):
        model.set_params(weights="x").fit(X, Y, weights)


@pytest.mark.slow
@pytest.mark.parametrize("joint", [False, True])
def test_a_search_over_a_pipeline_finds_the_true_formula(joint):
    scale = make_column_transformer((StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False)
    pipeline = make_pipeline(
        scale.set_output(transform="pandas"), QuantileMixedRegressor(TERMS, 0.9, joint=joint, **SHORT)
    )
    grid = {"quantilemixedregressor__formula": ["~ 1 + (1 | subject)", TERMS]}
    folds = GroupKFold(3)
    search = GridSearchCV(pipeline, grid, cv=folds, error_score="raise").fit(X, Y, groups=X["subject"])
    assert search.best_index_ == 1
    scores = cross_val_score(pipeline, X, Y, groups=X["subject"], cv=folds, n_jobs=None if joint else 2)
    # Another process may round differently, and so draw differently.
    assert scores.mean() == pytest.approx(search.best_score_, rel=0 if joint else 0.05)


@pytest.mark.slow
def test_no_tool_is_imported_unasked():
    code = "import sys, jaxqr; jaxqr.fit, jaxqr.QuantileFit; assert not {'sklearn', 'maketables'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code], check=True)


CHECKED = QuantileMixedRegressor("~ x0", response="continuous", replicates=1, draws=20, warmup=10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
@parametrize_with_checks([CHECKED])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
def test_scikit_learns_check_of_column_names():
    check_dataframe_column_names_consistency("QuantileMixedRegressor", clone(CHECKED).set_params(formula="~ col_0"))
