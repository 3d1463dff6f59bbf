"""A fit that has not converged says so wherever it gives a number, and no NaN goes unexplained."""

import inspect
import warnings
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from fits import DATA, FORMULA, simulated
from joint_fits import fit_joint, tilted

import jaxqr
from jaxqr import Fit, QuantileFit, plots
from jaxqr.api.result import view_of
from jaxqr.cli import main
from jaxqr.errors import NotFiniteWarning
from jaxqr.models.joint.inference.regression import Regressions
from jaxqr.sklearn import QuantileMixedRegressor

SHORT = {"draws": 20, "warmup": 0}
SHORT_RUN = Path(__file__).parents[1] / "release" / "fixtures" / "format-3-smooths.nc"
"""A fit of the paper's model with a category and smooths, whose chains have not converged."""
WITHOUT_NUMBERS = {"at", "report", "save"}
JOINT_ONLY = {"cdf", "pit", "population_effects", "posterior_predictive", "residuals", "serial_correlation", "simulate"}
ARGUMENTS = {
    "cdf": ([3],),
    "compare_quantiles": (0.5, 0.8),
    "contrast": ({"Intercept": 1},),
    "fan": ("t",),
    "pairwise": ("g",),
    "population_effects": ("treated",),
    "serial_correlation": (np.arange(600),),
    "to_core": (0.5,),
    "wald_test": ("Intercept",),
}


def methods(owner):
    return [name for name, member in inspect.getmembers(owner, callable) if not name.startswith("_")]


def warnings_of(ask):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ask()
    return [str(each.message) for each in caught if issubclass(each.category, jaxqr.JaxqrWarning | RuntimeWarning)]


@cache
def unconverged(joint=False):
    if not joint:
        return jaxqr.load(SHORT_RUN)
    curves = tilted()._posterior.curves.copy()
    curves[0, :, :, 1] += 0.2
    return Fit(replace(tilted()._posterior, curves=curves))


def assert_warns_once(fit, ask):
    (note,) = view_of(fit).sampling_notes
    given = warnings_of(ask)
    assert given.count(note) == 1
    assert len(set(given)) == len(given)


@pytest.mark.parametrize("name", sorted({*methods(Fit)} - WITHOUT_NUMBERS))
def test_every_method_of_a_fit_warns_once(name):
    fit = unconverged(name in JOINT_ONLY)
    assert_warns_once(fit, lambda: getattr(fit, name)(*ARGUMENTS.get(name, ())))


@pytest.mark.parametrize("name", methods(QuantileFit))
def test_every_method_of_one_quantile_warns_once(name):
    assert_warns_once(unconverged(), getattr(unconverged().at(0.5), name))


@pytest.mark.parametrize("name", sorted({*plots.__all__} - {"effects", "response"}))
def test_every_plot_of_a_fit_warns_once(name):
    fit = unconverged(name in JOINT_ONLY)
    assert_warns_once(fit, lambda: getattr(plots, name)(fit, *ARGUMENTS.get(name, ())))


def test_the_warning_names_the_line_of_the_user():
    with pytest.warns(jaxqr.JaxqrWarning) as caught:
        unconverged().ratios()
    assert [each.filename for each in caught] == [__file__]


def test_a_sound_fit_is_silent_and_a_printout_has_the_note_in_place_of_a_warning():
    assert warnings_of(lambda: (jaxqr.fit(FORMULA, DATA), simulated().predict(), simulated().marginal_effects())) == []
    assert warnings_of(lambda: (str(unconverged()), str(unconverged().at(0.5)), unconverged()._repr_html_())) == []
    assert "have not converged" in str(unconverged().at(0.5))


def test_fitting_warns_once_however_many_fits_there_are():
    (note,) = view_of(simulated(**SHORT)).sampling_notes
    assert warnings_of(lambda: jaxqr.fit(FORMULA, DATA, **SHORT)) == [note]
    (pooled,) = (each for each in warnings_of(lambda: jaxqr.pool([simulated(), simulated(**SHORT)])) if note in each)
    assert pooled == f"In fit 2: {note}"


@pytest.mark.slow
def test_batches_of_fits_name_those_that_have_not_converged():
    (many,) = warnings_of(lambda: jaxqr.fit_many(FORMULA, [DATA, DATA], draws=20, target_ess=10**6, max_draws=40))
    assert many.startswith("In datasets[0]: Sampling stopped at max_draws=40")
    assert many.endswith("datasets[1] (2 of 2 in all).")
    (folds,) = warnings_of(lambda: jaxqr.cross_validate(FORMULA, DATA, folds=2, **SHORT))
    assert folds.startswith("In fold 1: The chains have not converged")


@pytest.mark.slow
def test_the_joint_default_warns_at_its_cap():
    (warning,) = warnings_of(lambda: jaxqr.fit(tilted().formula, tilted().data, joint=True, max_draws=12))
    assert "R-hat reaches" in warning


def test_the_regressor_warns_of_its_fit():
    regressor = QuantileMixedRegressor()
    fit = unconverged()
    regressor.fit_ = fit
    for ask in (
        lambda: regressor.coef_,
        lambda: regressor.predict(fit.data),
        lambda: regressor.score(fit.data, fit.data["y"]),
    ):
        assert_warns_once(fit, ask)


@pytest.mark.parametrize(
    "command", ["summary", "summary --anova", "summary --smooths", "pairwise g", "predict {rows}", "pool {saved}"]
)
def test_the_commands_warn_once(command, tmp_path):
    rows = tmp_path / "rows.csv"
    unconverged().data.to_csv(rows, index=False)
    name, *rest = (each.format(rows=rows, saved=SHORT_RUN) for each in command.split())
    result = CliRunner().invoke(main, [name, str(SHORT_RUN), *rest], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert result.stderr.count("The chains have not converged") == 1


def test_a_search_that_did_not_settle_is_a_note_that_is_saved(monkeypatch, tmp_path):
    solve = Regressions.solve

    def gives_up_in_the_tail(self, quantiles):
        solutions, settled = solve(self, quantiles)
        return solutions, settled & (np.array(quantiles) < 0.9)

    assert view_of(tilted()).sampling_notes == []
    monkeypatch.setattr(Regressions, "solve", gives_up_in_the_tail)
    with pytest.warns(jaxqr.JaxqrWarning, match="did not settle"):
        fit_joint().save(tmp_path / "fit.nc")
    loaded = jaxqr.load(tmp_path / "fit.nc")
    assert any("did not settle at quantile 0.9." in each for each in loaded.notes)
    assert_warns_once(loaded, loaded.coef)


@cache
def without_errors(joint):
    """One row's score is NaN at the first quantile level, and so is every robust standard error there."""
    posterior = (tilted() if joint else unconverged())._posterior
    scores = posterior.scores.copy()
    scores[0, ..., 0] = np.nan
    return Fit(replace(posterior, scores=scores))


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize(
    "name", sorted({*methods(Fit)} - WITHOUT_NUMBERS - JOINT_ONLY - {"anova", "pairwise", "smooths", "wald_test"})
)
def test_no_table_holds_nan_in_silence(name, joint):
    fit = without_errors(joint)
    arguments = {**ARGUMENTS, "compare_quantiles": fit.quantiles[:2]}.get(name, ())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        answer = getattr(fit, name)(*arguments)
    has_nan = isinstance(answer, pd.DataFrame) and answer.isna().any(axis=None)
    assert has_nan == any(each.category is NotFiniteWarning for each in caught)
    assert has_nan or name not in {"summary", "vcov", "marginal_effects", "predict_interval"}


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_printouts_plots_and_commands_explain_standard_errors_that_are_nan(joint, tmp_path):
    fit = without_errors(joint)
    explanation = f"At quantile {fit.quantiles[0]} the standard errors overflowed"
    for printed in (str(fit), str(fit.at(0.5)), fit._repr_html_()):
        assert explanation in printed
    with pytest.warns(jaxqr.JaxqrWarning, match=explanation):
        plots.coefficients(fit)
    saved = tmp_path / "fit.nc"
    fit.save(saved)
    for flags in (["--format", "table"], ["--format", "csv"], ["--format", "json"]):
        result = CliRunner().invoke(main, ["summary", str(saved), *flags], catch_exceptions=False)
        assert result.exit_code == 0
        assert result.stderr.count(explanation) == 1


@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
def test_what_cannot_be_worked_out_around_nan_is_refused():
    fit = without_errors(joint=False)
    for ask in (
        fit.anova,
        partial(fit.pairwise, "g"),
        partial(fit.wald_test, "Intercept"),
        partial(fit.summary, simultaneous=True),
    ):
        with pytest.raises(jaxqr.InputError, match="standard errors overflowed"):
            ask()
    with pytest.warns(NotFiniteWarning, match="under se, lower, upper"):
        fit.smooths()


@pytest.mark.slow
def test_the_report_explains_standard_errors_that_are_nan(tmp_path):
    page = tmp_path / "report.html"
    without_errors(joint=True).report(page)
    assert "the standard errors overflowed" in page.read_text()
    assert "influence overflowed" in page.read_text()
