"""The joint model on the hard shapes. Each case takes the table's seed and options of `fit`, and gives a table."""

from typing import Any

import pandas as pd

import jaxqr
from experiments.output import Output
from experiments.studies.joint import shapes

LEVELS = (0.1, 0.5, 0.9)
SUBJECT_SD = "sd(Intercept | id)"


def nearly_constant(seed: int = 0, **options: Any) -> pd.DataFrame:
    """The largest R-hat on nearly constant counts, which should converge."""
    return pd.DataFrame([{"largest R-hat": _fit(shapes.nearly_constant(seed), options).summary()["rhat"].max()}])


def ceiling(seed: int = 0, **options: Any) -> pd.DataFrame:
    """A note should name the ceiling. With it declared, the median should beat each subject's own mean."""
    data = shapes.ceiling(seed)
    rows = []
    for name, bounds in {"ceiling not declared": None, "ceiling declared": (None, shapes.CEILING)}.items():
        fit = _fit(data, {"quantiles": LEVELS, "bounds": bounds} | options)
        predicted = fit.predict()
        is_named = any(f"ceiling at {shapes.CEILING}" in each for each in fit.notes)
        rows.append(
            {
                "prediction": f"joint model, {name}",
                "mean absolute error": (predicted[0.5] - data["new"]).abs().mean(),
                "largest R-hat": fit.summary()["rhat"].max(),
                f"share of 0.9 quantiles above {shapes.CEILING}": (predicted[0.9] > shapes.CEILING).mean(),
                "a note names the ceiling": "yes" if is_named else "no",
            }
        )
    errors = data.groupby("id")["y"].transform("mean") - data["new"]
    return pd.DataFrame([*rows, {"prediction": "each subject's own mean", "mean absolute error": errors.abs().mean()}])


def never_users(seed: int = 0, **options: Any) -> pd.DataFrame:
    """At x = 0, a new subject's quantiles are about 0, 6 and 15, and P(Y > 40) is under 0.005."""
    fit = _fit(shapes.never_users(seed), {"quantiles": LEVELS} | options)
    new = pd.DataFrame({"x": [0.0], "g": [0]})
    quantiles = fit.predict(new, unseen="population").iloc[0]
    row = {f"{level:g} quantile": int(each) for level, each in quantiles.items()}
    tail = 1 - fit.cdf([40], new).iloc[0, 0]
    return pd.DataFrame([row | {"chance of over 40": tail, "largest R-hat": fit.summary()["rhat"].max()}])


def idle_weights(seed: int = 0, **options: Any) -> pd.DataFrame:
    """The weights should leave the model as it is, and widen its intervals."""
    data = shapes.idle_weights(seed)
    rows = []
    fixed = []
    for name, weights in {"unweighted": {}, "weighted": {"weights": "w", "weight_type": "sampling"}}.items():
        fit = _fit(data, options | weights)
        table = fit.summary()
        fixed.append(table.query("kind == 'fixed'"))
        rows.append(
            {
                "fit": name,
                "largest R-hat": table["rhat"].max(),
                "SD of subject effects": _subject_sd(table),
                "SD of spread effects": float(fit.to_arviz(pointwise=False).posterior["spread_sd"].mean()),
            }
        )
    plain, weighted = fixed
    rows[-1] |= {
        "largest change": ((weighted["mean"] - plain["mean"]) / weighted["sd"]).abs().max(),
        "least widening": (weighted["sd"] / plain["sd"]).min(),
    }
    return pd.DataFrame(rows)


def all_cases(output: Output) -> None:
    options = {"replicates": 2, "draws": 40, "warmup": 40} if output.short else {}
    for case in (nearly_constant, ceiling, never_users, idle_weights):
        output.table(case.__name__.replace("_", "-"), case(**options))


def _fit(data: pd.DataFrame, options: dict[str, Any]) -> jaxqr.Fit:
    return jaxqr.fit(shapes.FORMULA, data, **{"joint": True, "method": "mcmc"} | options)


def _subject_sd(table: pd.DataFrame) -> float:
    return table.loc[table["term"] == SUBJECT_SD, "mean"].mean()
