"""Held-out loss on real panels: the smooth's, beside that of the best natural spline in hindsight."""

from functools import partial

import pandas as pd

import jaxqr
from experiments.kept import kept
from experiments.output import Output
from experiments.studies.joint.prediction import folded

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
DEGREES = (1, 2, 3, 5, 7)
MODELS = {"joint": {"joint": True, "draws": 400, "warmup": 200}, "paper's": {"draws": 600, "warmup": 200}}
# Package, name, the rows to keep, and the expressions for y, a, b, c and id. The curve is in a.
PANELS = {
    "Milk": ("nlme", "Milk", "Time > 0", "protein, Time, 1 * (Diet == 'barley'), 1 * (Diet == 'lupins'), Cow"),
    "Guns": ("AER", "Guns", "year > 0", "log(violent), year, log(income), 1 * (law == 'yes'), state"),
    "PatentsRD": ("Ecdat", "PatentsRD", "year > 0", "patent, rdexp, spil, year - 1983, fi"),
}


def held_out(output: Output) -> None:
    records = []
    degrees = DEGREES[: 1 if output.short else None]
    for name in list(PANELS)[: 1 if output.short else None]:
        for model in MODELS:
            terms = ["s(a)", *(f"ns(a, {each})" for each in degrees)]
            paths = (output.folder / "held-out" / f"{name}-{model}-{term}.json" for term in terms)
            own, *others = (
                kept(path, partial(_loss, name, model, term)) for path, term in zip(paths, terms, strict=True)
            )
            records.append(
                {
                    "panel": name,
                    "model": model,
                    "best df": degrees[others.index(min(others))],
                    "loss / the best's": own / min(others),
                    "loss / the worst's": own / max(others),
                }
            )
    output.table("prediction", pd.DataFrame(records))


def _loss(name: str, model: str, term: str) -> float:
    options = {"response": "count" if name == "PatentsRD" else "continuous", "replicates": 2, **MODELS[model]}
    formula = f"y ~ {term} + b + c + (1 | id)"
    data = folded(*PANELS[name])
    return float(jaxqr.cross_validate(formula, data, folds="fold", quantiles=QUANTILES, **options)["check_loss"].sum())
