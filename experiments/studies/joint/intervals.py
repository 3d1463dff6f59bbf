"""The joint model's intervals, tests and influence, in repeated sampling."""

import numpy as np
import pandas as pd
from scipy import stats

import jaxqr
from experiments.output import Output
from experiments.repeated import accuracy
from experiments.studies.joint.designs import DESIGNS
from experiments.studies.joint.prediction import FORMULA, real_panel
from experiments.studies.joint.repeats import LEVELS, QUICK, performance, results, sizes
from experiments.studies.separate import delta_method
from jaxqr import simulate

DATA_SETS = 200


def coverage(output: Output) -> None:
    cells = []
    rates = []
    for name in list(DESIGNS)[: 1 if output.short else None]:
        estimates, tests = results(output.folder, name, 4 if output.short else DATA_SETS)
        table = performance(estimates).pivot(index="term", columns="quantile", values="coverage")
        cells.append(table.loc[DESIGNS[name].slopes(0.5).index].reset_index(names="term").assign(design=name))
        if DESIGNS[name].equal_slopes:
            rates.append(sizes(tests).assign(design=name).set_index("design"))
    output.table("coverage", pd.concat(cells)[["design", "term", *LEVELS]])
    output.table("test-size", pd.concat(rates).reset_index())


def short_panels(output: Output) -> None:
    """The bias of a slope that differs between quantiles. The fits are those of the coverage study."""
    estimates, _ = results(output.folder, "heteroskedastic", 4 if output.short else DATA_SETS)
    table = performance(estimates).query("term == 'x' and quantile in (0.1, 0.5, 0.9)")
    output.table("short-panels", table[["quantile", "bias", "rmse"]])


def derived(output: Output) -> None:
    """The coverage of the intervals that come from the delta method."""
    count = 4 if output.short else 200
    options = QUICK | {"quantiles": (0.1, 0.5, 0.9)}
    simulations = [simulate.location_shift(seed=seed) for seed in range(count)]
    fits = jaxqr.fit_many(simulate.FORMULA, (each.data for each in simulations), **options)
    sds = accuracy(fits, lambda _: pd.Series({"loading": 1, "sd(Intercept | subject)": 0.5}))["coverage"].unstack(0)
    tables = [delta_method.effect_coverage(fits), delta_method.quantile_coverage(fits, simulations), sds.reset_index()]
    null = jaxqr.fit_many("y ~ z + (z | id)", map(delta_method.varying_slopes, range(count)), **options)
    tables.append(pd.DataFrame([{"quantity": "z, a random slope of mean zero", **1 - delta_method.rejections(null)}]))
    output.table("derived", pd.concat(each.rename(columns={each.columns[0]: "quantity"}) for each in tables))


def influence(output: Output) -> None:
    """Set `influence` beside refits. A refit gives one subject next to no weight, so that all have one shape."""
    records = []
    for name, data in {
        "progabide": real_panel("progabide"),
        "simulated": _renamed(simulate.heteroskedastic().data),
    }.items():
        options = {"joint": True, "quantiles": (0.1, 0.5, 0.9), "replicates": 2, "draws": 40 if output.short else 1000}
        fit = jaxqr.fit(FORMULA, data, **options | {"replicates": 8})
        subjects = data["id"].unique()[: 4 if output.short else None]
        tables = [data.assign(w=np.where(data["id"] == each, 1e-6, 1)) for each in subjects]
        refits = jaxqr.fit_many(FORMULA, tables, weights="w", warmup=100, **options)
        real = np.stack(
            [each.to_arviz(pointwise=False).posterior["beta"].mean(("chain", "draw")) for each in refits], axis=1
        )
        foretold = fit.influence().query("subject in @subjects")["change"].to_numpy().reshape(real.shape)
        for level, a, b in zip(fit.quantiles, foretold, real, strict=True):
            records.append(
                {"data": name, "quantile": level, "lowest correlation of a term": stats.pearsonr(a, b).statistic.min()}
            )
    output.table("influence", pd.DataFrame(records))


def _renamed(data: pd.DataFrame) -> pd.DataFrame:
    return data.rename(columns={"subject": "id", "x": "a", "treated": "b"}).assign(c=data.index % 5)
