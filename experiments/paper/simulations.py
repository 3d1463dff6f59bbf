"""The two simulation studies: the paper's tables for one data set, then repeated sampling."""

import pandas as pd

import jaxqr
from experiments.output import Output
from experiments.paper import figures
from experiments.paper.settings import options, published
from experiments.repeated import accuracy
from jaxqr import simulate

TRUTH = pd.Series({"x1": 1.0, "x2": 3.0, "x3": 5.0})


def one_data_set(output: Output) -> None:
    """The paper gives no seed, so these data are not its data."""
    estimates = []
    criteria = []
    for study in _studies(output):
        simulation = simulate.paper(study)
        fit = jaxqr.fit(simulation.formula, simulation.data, **options(output))
        poisson = jaxqr.poisson_mixed(simulation.formula, simulation.data)
        classical = poisson.summary()[["term", "estimate", "se"]].set_axis(["term", "Poisson", "its se"], axis=1)
        table = fit.summary(interval="posterior")[["quantile", "term", "mean", "sd", "lower", "upper"]]
        estimates.append(table.merge(classical).assign(study=study))
        table = fit.criteria()[["quantile", "poisson_nll", "poisson_dic"]]
        criteria.append(table.assign(mixed_poisson_nll=poisson.nll, study=f"simulation {study}"))
        output.figure(f"simulation-{study}-response", jaxqr.plots.response(simulation.data, "y"))
        figures.of_fit(output, f"simulation-{study}", fit)
    beside = {"suffixes": (", paper", "")}
    output.table(
        "simulations", published("simulations").merge(pd.concat(estimates), on=["study", "quantile", "term"], **beside)
    )
    table = published("criteria").merge(pd.concat(criteria), on=["study", "quantile"], **beside)
    output.table("simulation-criteria", table, digits=1)


def many_data_sets(output: Output) -> None:
    """Repeat each study. Two replicates do, since the average over data sets leaves little Monte Carlo error."""
    for study in _studies(output):
        tables = []
        datasets = [simulate.paper(study, seed=seed).data for seed in range(20 if output.short else 200)]
        for sampler in ("paper", "blocked"):
            chosen = options(output) | {"sampler": sampler, "replicates": 2, "thin": 5, "effect_draws": 2}
            fits = jaxqr.fit_many(simulate.paper(study).formula, datasets, **chosen)
            table = accuracy(fits, lambda _: TRUTH, "posterior").rename(columns={"coverage": "posterior coverage"})
            table["robust coverage"] = accuracy(fits, lambda _: TRUTH)["coverage"]
            tables.append(table.reset_index().assign(sampler=sampler).set_index("sampler"))
        output.table(f"repeated-{study}", pd.concat(tables).reset_index())


def _studies(output: Output) -> tuple[int, ...]:
    return (1,) if output.short else (1, 2)
