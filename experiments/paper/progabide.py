"""The Progabide trial: descriptive tables, both quantile models and both Poisson models."""

import pandas as pd

import jaxqr
from experiments import panels
from experiments.output import Output
from experiments.paper import figures
from experiments.paper.settings import options, published

MODELS = {1: panels.PROGABIDE, 2: f"{panels.PROGABIDE_TERMS} + (1 + I(visit == 4) | subject)"}
TERMS = {
    "Intercept": "Intercept",
    "log(baseline / 4)": "Base",
    "treatment": "Trt",
    "log(age)": "LnAge",
    "I(visit == 4)": "Visit",
    "log(baseline / 4):treatment": "Base.Trt",
}


def everything(output: Output) -> None:
    samples = {58: panels.published_progabide().data, 59: panels.progabide().data}
    describe(output, samples[59])
    estimates = {}
    classical = {}
    criteria = {}
    for patients, data in list(samples.items())[: 1 if output.short else None]:
        for model, formula in MODELS.items():
            fit = jaxqr.fit(formula, data, **options(output))
            poisson = jaxqr.poisson_mixed(formula, data)
            estimates[patients, model] = _named(fit.summary(interval="posterior"))
            classical[patients, model] = _named(poisson.summary())
            criteria[patients, f"progabide {model}"] = fit.criteria().assign(mixed_poisson_nll=poisson.nll)
            if patients == 58:
                figures.of_fit(output, f"progabide-{model}", fit)
    tables = {
        "progabide": _beside(published("progabide"), estimates, "model", ["mean", "sd", "lower", "upper"]),
        "poisson": _beside(published("progabide_poisson"), classical, "model", ["estimate", "se", "p_value"]),
        "criteria": _beside(
            published("criteria"), criteria, "study", ["poisson_nll", "poisson_dic", "mixed_poisson_nll"]
        ),
    }
    output.table("agreement", agreement(**tables))
    for name, table in tables.items():
        shown = table.drop(columns=["lower, with 49", "upper, with 49"], errors="ignore")
        output.table(name, shown, digits=1 if name == "criteria" else 3)


def describe(output: Output, data: pd.DataFrame) -> None:
    patients = data.pivot(index=["subject", "treatment", "age", "baseline"], columns="visit", values="seizures")
    patients = patients.add_prefix("seizures, visit ").reset_index().set_index("subject")
    arm = patients.pop("treatment").map({0: "placebo", 1: "Progabide"})
    arms = {name: patients[arm == name] for name in ("placebo", "Progabide")}
    arms["Progabide without 49"] = arms["Progabide"].drop(49)
    table = pd.concat({name: each.describe().T for name, each in arms.items()}, names=["arm", "variable"])
    table = table.rename(columns={"count": "patients", "std": "sd", "50%": "median"})
    table = table[["patients", "mean", "sd", "min", "median", "max"]].astype(
        dict.fromkeys(["patients", "min", "max"], int)
    )
    output.table("descriptive", table.reset_index(), digits=2)
    output.figure("progabide-response", jaxqr.plots.response(data, "seizures", log=False))


def agreement(progabide: pd.DataFrame, poisson: pd.DataFrame, criteria: pd.DataFrame) -> pd.DataFrame:
    """The worst of each kind of disagreement with the paper."""

    def gap(table: pd.DataFrame, name: str, unit: str | None = None) -> float:
        return ((table[name] - table[f"{name}, paper"]).abs() / (table[f"{unit}, paper"] if unit else 1)).max()

    ratios = progabide["sd"] / progabide["sd, paper"]
    worst = {
        "36 posterior means, in published SDs": gap(progabide, "mean", "sd"),
        "lowest ratio of posterior SDs": ratios.min(),
        "highest ratio of posterior SDs": ratios.max(),
        "12 NLL and DIC values, in percent": 100
        * max(gap(criteria, each, each) for each in ("poisson_nll", "poisson_dic")),
        "2 Poisson NLLs": gap(criteria, "mixed_poisson_nll"),
        "12 Poisson coefficients, in published SEs": gap(poisson, "estimate", "se"),
    }
    return pd.DataFrame({"comparison": list(worst), "worst": list(worst.values())})


def _named(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(term=table["term"].map(TERMS)).dropna(subset="term")


def _beside(paper: pd.DataFrame, ours: dict, model: str, values: list[str]) -> pd.DataFrame:
    """The published columns, ours from the same 58 patients, and ours with patient 49."""
    keys = [each for each in paper if each not in values]
    stacked = pd.concat(ours, names=["patients", model])
    table = paper.rename(columns={each: f"{each}, paper" for each in values})
    for patients, rows in stacked.reset_index().groupby("patients"):
        names = {each: f"{each}, with 49" for each in values if patients == 59}
        table = table.merge(rows[keys + values].rename(columns=names), on=keys)
    return table
