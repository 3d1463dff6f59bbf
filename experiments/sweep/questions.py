"""Ask one drawn model everything, and list what goes wrong."""

import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxqr
from experiments.sweep.models import Drawn
from jaxqr import Fit, InputError, JaxqrWarning


def questions(fit: Fit, folder: Path) -> dict[str, Callable[[], Any]]:
    """A call of each method. The name begins with the method's."""
    first = fit.quantiles[0]
    last = fit.quantiles[-1]
    known = fit.data.head(3)
    strangers = known.drop(columns=["id", "row", "rater"], errors="ignore")
    newcomers = known.assign(id="new", site="other")
    arm = next((name for name in ("arm", "g", "trt", "treated", "visit") if name in fit.data), "")
    last_visit = {"visit": fit.data["visit"].iloc[-1]} if "visit" in fit.data else None
    return {
        "notes": lambda: (fit.notes, str(fit), fit._repr_html_()),
        "summary": fit.summary,
        "summary, posterior": lambda: fit.summary(0.8, "posterior"),
        "summary, simultaneous": lambda: fit.summary(simultaneous=True),
        "at": lambda: fit.at(last).__maketables_coef_table__,
        "coef": fit.coef,
        "vcov": lambda: _check_covariance(fit),
        "anova": lambda: fit.anova().dropna(),  # A term may be too wide to test.
        "smooths": fit.smooths,
        "predict": fit.predict,
        "predict, population": lambda: fit.predict(strangers, "jittered", unseen="population"),
        "predict, response": lambda: fit.predict(known, "response").clip(-1e300, 1e300),
        "predict_interval": lambda: fit.predict_interval(known),
        "predict_interval, population": lambda: fit.predict_interval(strangers, "linear", unseen="population"),
        "cdf": lambda: _check_probabilities(fit.cdf([-1, 0, 3, 10, 10**6])),
        "cdf, population": lambda: _check_probabilities(fit.cdf([0, 1, 50], strangers)),
        "posterior_predictive, known": lambda: fit.posterior_predictive(first, known),
        "posterior_predictive": lambda: fit.posterior_predictive(first, strangers),
        "predict, given": lambda: fit.predict(newcomers, given=newcomers),
        "simulate": lambda: fit.simulate(tables=2)[-1].select_dtypes("number").dropna().clip(-1e300, 1e300),
        "residuals": lambda: fit.residuals().to_frame(),
        "serial_correlation": lambda: fit.serial_correlation(np.arange(len(fit.data))),
        "pairwise": lambda: fit.pairwise(arm),
        "pairwise, ratios": lambda: fit.pairwise(arm, compare="ratio"),
        "population_effects": lambda: fit.population_effects(arm).drop(columns="p_value"),
        "population_effects, above": lambda: fit.population_effects(arm, at=last_visit, above=3).drop(
            columns="p_value"
        ),
        "wald_test": lambda: fit.wald_test(list(fit.coef().index[-2:])).dropna(),
        "residuals, new": lambda: fit.residuals(newcomers).to_frame(),
        "subject_effects": fit.subject_effects,
        "ratios": lambda: fit.ratios().drop(columns=["ratio", "lower", "upper"]),  # exp may rightly overflow.
        "marginal_effects": fit.marginal_effects,
        "contrast": lambda: fit.contrast({fit.summary()["term"][0]: 2}),
        "compare_quantiles": lambda: fit.compare_quantiles(first, last),
        "criteria": fit.criteria,
        "calibration": fit.calibration,
        "influence": fit.influence,
        "sensitivity": fit.sensitivity,
        "to_core": lambda: fit.to_core(first),
        "to_arviz": fit.to_arviz,
        "save": lambda: _round_trip(fit, folder / "fit.nc"),
        "report": lambda: fit.report(folder / "report.html"),
    }


def examine(model: Drawn, folder: Path, *, report: bool = True) -> tuple[str | None, dict[str, str]]:
    """Why `fit` refused the model, if it did, and the faults by question."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxqrWarning)
        warnings.simplefilter("error", RuntimeWarning)  # NumPy's, on overflow or 0 / 0.
        try:
            fit = jaxqr.fit(model.formula, model.data, **model.options)
        except InputError as error:
            return str(error), {}
        except Exception:
            return None, {"fit": traceback.format_exc(-3)}
        asked = {name: each for name, each in questions(fit, folder).items() if report or name != "report"}
        faults = {name: _fault(question) for name, question in asked.items()}
    return None, {name: fault for name, fault in faults.items() if fault}


def _fault(question: Callable[[], Any]) -> str | None:
    try:
        answer = question()
    except InputError:
        return None
    except Exception:
        return traceback.format_exc(-3)
    if not isinstance(answer, pd.DataFrame):
        return None
    numbers = answer.select_dtypes("number")
    if "rhat" in numbers and numbers["rhat"].isna().all():  # No chain ran.
        numbers = numbers.drop(columns="rhat")
    return None if np.isfinite(numbers).all(axis=None) else f"A number is not finite:\n{answer.head()}"


def _check_covariance(fit: Fit) -> None:
    fixed = fit.summary().query("kind == 'fixed'")
    np.testing.assert_allclose(np.sqrt(np.diag(fit.vcov())), fixed["sd"], rtol=0.02)
    np.testing.assert_allclose(fit.coef().unstack(), fixed["mean"], rtol=1e-5, atol=1e-8)


def _check_probabilities(table: pd.DataFrame) -> None:
    """Along each row they rise, from no less than zero to no more than one."""
    steps = np.diff(table.to_numpy(), prepend=0, append=1)
    assert (steps >= -1e-12).all(), table.head()


def _round_trip(fit: Fit, path: Path) -> None:
    try:
        fit.save(path)
        loaded = jaxqr.load(path)
    except InputError as error:
        raise AssertionError("A fit must save and load.") from error
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.predict(scale="linear"), fit.predict(scale="linear"))
