"""`population_effects` in simulated trials, beside the arms' raw quantiles."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import jaxqr
from experiments.kept import kept
from experiments.output import Output
from experiments.studies.questions.common import counts

LEVELS = (0.1, 0.5, 0.9)
SUBJECTS = 300
VISITS = 3
SEEDS = range(400, 800)
"""The seeds below 400 served to choose the degrees of freedom."""
GROUP = 50
THRESHOLDS = {"count": 15, "continuous": 2.5}
FORMULA = "y ~ arm * visit + base + (1 | id)"


class Trial(NamedTuple):
    response: str
    kind: str

    def table(self, seed: int, subjects: int = SUBJECTS, arm: int | None = None) -> pd.DataFrame:
        """Draw one trial. With an `arm`, everyone is in that one and nobody leaves."""
        random = np.random.default_rng([seed, subjects])
        base = random.standard_normal(subjects)
        chances = special.expit(base) if self.kind == "confounding" else 0.5
        arms = (random.random(subjects) < chances).astype(int) if arm is None else np.full(subjects, arm)
        subject = np.repeat(np.arange(subjects), VISITS)
        visits = np.tile(np.arange(1, VISITS + 1), subjects)
        table = pd.DataFrame({"id": subject, "visit": visits, "arm": arms[subject], "base": base[subject]})
        table["y"] = self._responses(random, table, random.standard_normal(subjects)[subject])
        return _with_dropout(random, table) if self.kind == "dropout" and arm is None else table

    def _responses(self, random: np.random.Generator, table: pd.DataFrame, effects: np.ndarray) -> np.ndarray:
        base, arm, visit = (table[name].to_numpy() for name in ("base", "arm", "visit"))
        linear = 2 - 0.1 * arm * visit + 0.3 * effects
        spread: Any = 0.3
        if self.kind == "wrong model":
            # The baseline acts along a curve, half as much under the drug. The effects are skewed, and half of the
            # treated respond, by a spread that the others lack.
            linear += np.where(arm, 0.3, 0.6) * (np.exp(0.6 * base) - 1) + 0.1 * (effects**2 - 1)
            spread = np.where(arm * (effects > 0), 0.5, 0.2)
        elif self.kind != "useless baseline":
            linear += 0.6 * base
        if self.response == "count":
            return counts(random, linear, spread)
        return linear + spread * random.standard_normal(len(linear))


def _with_dropout(random: np.random.Generator, table: pd.DataFrame) -> pd.DataFrame:
    """After each visit a fifth leave, mostly those whose response there was high."""
    ranks = table.groupby("visit")["y"].rank(pct=True).to_numpy()
    leaves = pd.Series(random.random(len(table)) < 0.4 * ranks)
    return table[(leaves.groupby(table["id"]).cumsum() - leaves == 0).to_numpy()]


KINDS = ("right model", "wrong model", "useless baseline", "dropout", "confounding")
DESIGNS = [Trial(response, kind) for response in THRESHOLDS for kind in KINDS]


def raw(trial: Trial, y: np.ndarray) -> np.ndarray:
    """One arm's quantiles, a count's averaged over the jitter, and then its share above the threshold."""
    if trial.response == "count":
        shares = np.append(0, np.cumsum(np.bincount(y))) / len(y)
        rising = shares + 1e-12 * np.arange(len(shares))
        quantiles = np.interp(LEVELS, rising, np.arange(len(shares)))
    else:
        quantiles = np.quantile(y, LEVELS)
    return np.append(quantiles, np.mean(y > THRESHOLDS[trial.response]))


@cache
def truth(trial: Trial) -> np.ndarray:
    """(contrasts, targets): each arm's, and their difference."""
    tables = (trial.table(0, 1_000_000, arm) for arm in (0, 1))
    placebo, drug = (raw(trial, each["y"].to_numpy()[VISITS - 1 :: VISITS]) for each in tables)
    return np.array([placebo, drug, drug - placebo])


def analysed(trial: Trial, seed: int) -> dict[str, Any]:
    """The estimates and their intervals as (contrasts, targets), and the raw differences."""
    table = trial.table(seed)
    fit = jaxqr.fit(FORMULA, table, joint=True, method="laplace", response=trial.response, quantiles=0.5, seed=seed)
    ask = partial(fit.population_effects, "arm", at={"visit": VISITS})
    found = pd.concat([ask(quantiles=LEVELS), ask(above=THRESHOLDS[trial.response])])
    record = {name: found[name].to_numpy().reshape(-1, 3).T.tolist() for name in ("estimate", "se", "lower", "upper")}
    placebo, drug = (raw(trial, table.query(f"visit == {VISITS} and arm == {arm}")["y"].to_numpy()) for arm in (0, 1))
    return record | {"raw": [each.tolist() for each in (placebo, drug, drug - placebo)]}


def trials(output: Output) -> None:
    groups = [range(3)] if output.short else [range(first, first + GROUP) for first in SEEDS[::GROUP]]
    records = []
    for trial in DESIGNS[: 1 if output.short else None]:
        found = [each for seeds in groups for each in _group(output, trial, seeds)]
        records += performance(trial, {name: np.array([each[name] for each in found]) for name in found[0]})
    output.table("population", pd.DataFrame(records), 3)


def _group(output: Output, trial: Trial, seeds: range) -> list[dict[str, Any]]:
    compute: Callable[[], Any] = lambda: [analysed(trial, seed) for seed in seeds]  # noqa: E731
    return kept(
        output.folder / "population" / f"{trial.response}, {trial.kind}" / f"{seeds[0]}-{seeds[-1]}.json", compute
    )


def performance(trial: Trial, found: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    """A row for each target. The arrays are (trials, contrasts, targets)."""
    true = truth(trial)
    sds = found["estimate"].std(axis=0, ddof=1)
    biases = (found["estimate"].mean(axis=0) - true) / sds
    coverages = np.mean((found["lower"] <= true) & (true <= found["upper"]), axis=0)
    # Under dropout and confounding the raw quantiles are of other populations.
    is_comparable = trial.kind not in ("dropout", "confounding")
    variances = sds**2 / found["raw"].var(axis=0, ddof=1) if is_comparable else np.full(sds.shape, np.nan)
    raw_biases = (found["raw"].mean(axis=0) - true) / sds
    return [
        {
            "response": "counts" if trial.response == "count" else "measurements",
            "design": trial.kind,
            "target": target,
            "bias / SD": biases[2, at],
            "raw bias / SD": raw_biases[2, at],
            "coverage": coverages[2, at],
            "an arm's": coverages[:2, at].mean(),
            "variance / raw": variances[2, at],
            "the worse arm's": variances[:2, at].max(),
        }
        for at, target in enumerate([*map(str, LEVELS), "above"])
    ]
