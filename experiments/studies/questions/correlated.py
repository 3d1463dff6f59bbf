"""Subject effects that correlate with a covariate: the within slope, and the note."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from experiments.output import Output
from experiments.repeated import accuracy
from experiments.studies.questions.common import both_models, counts
from jaxqr import Fit

PLAIN = "y ~ x + treated + (1 | id)"
SPLIT = "y ~ within(x, id) + between(x, id) + treated + (1 | id)"


def confounded(seed: int, subjects: int = 300, rows: int = 4) -> pd.DataFrame:
    """Sicker subjects get higher doses, and the dose does nothing."""
    random = np.random.default_rng(seed)
    subject = np.arange(subjects).repeat(rows)
    sickness, other = random.standard_normal((2, subjects))[:, subject]
    dose = 0.4 * sickness + 0.2 * other + 0.3 * random.standard_normal(len(subject))
    response = counts(random, 2.5 + 0.3 * (subject % 2) + 0.5 * sickness)
    return pd.DataFrame({"id": subject, "x": dose, "treated": subject % 2, "y": response})


def dropout(seed: int, subjects: int = 2000, *, returning: bool = False) -> pd.DataFrame:
    """A randomised trial whose subjects leave after a high count, or with `returning` only miss the next visit.

    At every level `t` has the slope -0.4 and `treated` 0.3. `dose` does nothing, but sicker subjects get more of it.
    """
    random = np.random.default_rng(seed)
    subject = np.arange(subjects).repeat(5)
    sickness = random.standard_normal(subjects)[subject]
    time = np.tile(np.linspace(0, 1, 5), subjects)
    response = counts(random, 3.5 - 0.4 * time + 0.3 * (subject % 2) + 0.5 * sickness, 0.4).reshape(subjects, 5)
    leaves = random.random(response.shape) < special.expit(2.5 * np.log1p(response) - 10.3)
    seen = [True]
    for before in leaves.T[:-1]:
        seen.append(~(before & seen[-1]) if returning else ~before & seen[-1])
    dose = 0.4 * sickness + 0.3 * random.standard_normal(len(subject))
    table = pd.DataFrame({"id": subject, "t": time, "dose": dose, "treated": subject % 2, "y": response.ravel()})
    return table[np.column_stack(np.broadcast_arrays(*seen)).ravel()]


def sound(kind: str, seed: int) -> pd.DataFrame:
    """60 subjects, whose x varies between them as well as within, apart from their effects."""
    random = np.random.default_rng([seed, *kind.encode()])
    subject = np.arange(60).repeat(np.tile([1, 2, 3, 5, 7, 12], 10) if kind == "unbalanced" else 5)
    effect, slope, level = random.standard_normal((3, 60))[:, subject]
    noise = random.standard_normal(len(subject))
    other = (subject + np.arange(len(subject)) % 5 * 3) % 20
    x = 0.5 * level + (0.1 if kind == "x mostly between" else 0.4) * noise
    linear = 0.5 * x + 0.3 * (subject % 2) + 0.5 * (np.exp(effect) / 2 if kind == "skewed effects" else effect)
    if kind == "random slope":
        linear += 0.3 * slope * x
    if kind == "crossed":
        linear += 0.3 * random.standard_normal(20)[other]
    if kind == "negative binomial, low":
        response = random.negative_binomial(3, 3 / (3 + np.exp(0.5 + linear)))
    elif kind == "many zeros":
        response = random.poisson(np.exp(1.5 + linear)) * (random.random(len(x)) > 0.3)
    elif kind == "heteroskedastic":
        response = counts(random, 2.5 + linear, 0.5 * np.exp(0.4 * x))
    else:
        response = counts(random, 2.5 + linear, 0.5)
    return pd.DataFrame({"id": subject, "other": other, "x": x, "treated": subject % 2, "y": response})


SOUND = {
    **dict.fromkeys(["normal", "x mostly between", "heteroskedastic", "skewed effects"], PLAIN),
    **dict.fromkeys(["negative binomial, low", "many zeros", "unbalanced"], PLAIN),
    "random slope": "y ~ x + treated + (1 + x | id)",
    "crossed": f"{PLAIN} + (1 | other)",
}


def is_noted(fit: Fit) -> bool:
    return any("correlate with" in note for note in fit.notes)


def within_slope(output: Output) -> None:
    records = []
    for formula, term in ((PLAIN, "x"), (SPLIT, "within(x, id)")):
        for model, fits in both_models(output, formula, confounded, 50 if term == "x" else 200):
            table = accuracy(fits, lambda _, term=term: pd.Series({term: 0.0})).droplevel("term")
            records.append(
                {
                    "model": model,
                    "term": f"`{term}`",
                    "at 0.5": table["mean"][0.5],
                    "worst quantile": max(table["mean"], key=abs),
                    "RMSE at 0.5": table["rmse"][0.5],
                    **{f"coverage at {level}": each for level, each in table["coverage"].items()},
                    "noted": np.mean([is_noted(fit) for fit in fits]),
                }
            )
    output.table("within", pd.DataFrame(records))


def false_alarms(output: Output) -> None:
    records = {}
    for kind, formula in list(SOUND.items())[: 1 if output.short else None]:
        found = both_models(output, formula, partial(sound, kind), 120, quantiles=0.5)
        records[kind] = {model: sum(map(is_noted, fits)) for model, fits in found}
    table = pd.DataFrame(records).T
    table.loc["all"] = table.sum()
    output.table("false-alarms", table.reset_index(names="design"))
