"""The joint model's coverage in designs that are drawn at random, so that nobody chose them."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxqr
from experiments.kept import kept
from experiments.output import Output
from experiments.studies.questions.common import MODELS
from jaxqr.simulate import ERRORS

LEVELS = (0.1, 0.5, 0.75, 0.95)
SLOPES = pd.Series({"x": 0.5, "treated": 0.3})
SPREAD = 0.5
ZEROS = 0.3
LARGEST_LOG = 20
"""The cap on a count's logarithm, since heavy tails would overflow. It is far beyond any quantile that is fitted."""
TRIED = range(20)
"""The seeds of the designs that the method was developed on."""
HELD_OUT = range(20, 40)
TABLES = 200
GROUP = 100
NOTED = 10
"""How many fits of each group have their notes read."""
MOST_SUBJECTS = 400
MOST_DUMMIES = 100
MOST_ROWS = 1600
"""This limit and that on the dummies keep the study within hours."""


@dataclass(frozen=True)
class Design:
    """Each table has the same subjects' sizes and arms, and new covariates, effects, errors and weights."""

    sizes: tuple[int, ...]
    treated: int
    """How many subjects are: the first ones. Beside dummies, only the later half of their rows."""
    has_dummies: bool
    response: str
    """Measurements, counts, or counts with zeros."""
    errors: str
    stretch: float
    """The slope of the errors' SD in `x`."""
    is_weighted: bool

    @classmethod
    def drawn(cls, seed: int) -> "Design":
        random = np.random.default_rng([2027, seed])
        has_dummies = random.random() < 1 / 3
        subjects = round(_log_uniform(random, 12, MOST_DUMMIES if has_dummies else MOST_SUBJECTS))
        mean_size = _log_uniform(random, 3 if has_dummies else 2, min(15, MOST_ROWS / subjects))
        skew = random.choice([0, 1])
        sizes = np.round(mean_size * random.lognormal(-(skew**2) / 2, skew, subjects)).astype(int)
        return cls(
            sizes=tuple(sizes.clip(2 if has_dummies else 1).tolist()),
            treated=max(round(subjects * random.choice([0.1, 0.5])), 3),
            has_dummies=has_dummies,
            response=str(random.choice(["measurements", "counts", "zeros"], p=[0.4, 0.35, 0.25])),
            errors=str(random.choice(list(ERRORS))),
            stretch=float(random.choice([0, 0.2])),
            is_weighted=random.random() < 1 / 4,
        )

    def table(self, seed: list[int]) -> pd.DataFrame:
        random = np.random.default_rng(seed)
        subject = np.repeat(np.arange(len(self.sizes)), self.sizes)
        table = pd.DataFrame({"id": subject, "x": random.uniform(-1, 1, len(subject))})
        is_later = table.groupby("id").cumcount() >= np.array(self.sizes)[subject] // 2
        table["treated"] = ((subject < self.treated) & (is_later | (not self.has_dummies))).astype(int)
        table["w"] = random.uniform(1, 5, len(self.sizes))[subject]
        uniform = random.random(len(subject))
        location = 3 + table[SLOPES.index] @ SLOPES + 0.5 * random.standard_normal(len(self.sizes))[subject]
        latent = location + (SPREAD + self.stretch * table["x"]) * ERRORS[self.errors].ppf(uniform)
        if self.response == "measurements":
            return table.assign(y=latent)
        counts = np.floor(uniform + np.exp(latent.clip(upper=LARGEST_LOG))).astype(int)
        return table.assign(y=np.where(random.random(len(subject)) < self.zeros, 0, counts))

    @property
    def zeros(self) -> float:
        return ZEROS if self.response == "zeros" else 0.0

    def slopes(self, level: float) -> pd.Series:
        """The true slopes. Among the excess zeros, whose chance is the same for all rows, nothing moves a quantile."""
        if level < self.zeros:
            return 0 * SLOPES
        error = ERRORS[self.errors].ppf((level - self.zeros) / (1 - self.zeros))
        return SLOPES + np.array([self.stretch * error, 0])

    def fits(self, seeds: list[list[int]]) -> list[jaxqr.Fit]:
        options = MODELS["joint"] | {"quantiles": LEVELS, "seed": seeds[0][-1], "progress": False}
        options["response"] = "continuous" if self.response == "measurements" else "count"
        if self.is_weighted:
            options |= {"weights": "w", "weight_type": "sampling"}
        if self.has_dummies:
            return jaxqr.fit_many("y ~ x + treated + factor(id)", map(self.table, seeds), cluster="id", **options)
        return jaxqr.fit_many("y ~ x + treated + (1 | id)", map(self.table, seeds), **options)

    @property
    def facts(self) -> dict[str, Any]:
        features = {
            "dummies": self.has_dummies,
            "uneven": len(set(self.sizes)) > 1,
            "weights": self.is_weighted,
            "stretch": self.stretch > 0,
            self.errors: self.errors != "normal",
        }
        return {
            "subjects": len(self.sizes),
            "treated": self.treated,
            "rows": sum(self.sizes),
            "response": self.response,
            "has": ", ".join(name for name, is_present in features.items() if is_present),
        }


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def results(folder: Path, number: int, tables: int = TABLES) -> tuple[pd.DataFrame, list[list[str]]]:
    """One design's estimates, with the truth, and some fits' notes. Each group of seeds is kept as a file."""
    groups = []
    for first in range(0, tables, GROUP):
        seeds = range(first, min(first + GROUP, tables))
        groups.append(kept(folder / "lottery" / f"{number}-{first}-{seeds[-1]}.json", partial(_fit, number, seeds)))
    estimates = pd.DataFrame([row for each in groups for row in each["estimates"]])
    truth = pd.concat({level: Design.drawn(number).slopes(level) for level in LEVELS}, names=["quantile", "term"])
    return estimates.merge(truth.rename("truth").reset_index()), [own for each in groups for own in each["notes"]]


def _fit(number: int, seeds: range) -> dict[str, Any]:
    fits = Design.drawn(number).fits([[number, seed] for seed in seeds])
    estimates = pd.concat(each.summary() for each in fits).query("term in @SLOPES.index")
    return {"estimates": estimates.to_dict("records"), "notes": [each.notes for each in fits[:NOTED]]}


def performance(estimates: pd.DataFrame, notes: list[list[str]]) -> dict[str, Any]:
    """The coverage over all terms and levels, in the lowest cell, and in the lowest that most fits do not doubt."""
    is_covered = estimates["truth"].between(estimates["lower"], estimates["upper"])
    cells = is_covered.groupby([estimates["term"], estimates["quantile"]]).mean()
    is_doubted = [np.mean([any(_doubts(note, *cell) for note in own) for own in notes]) > 0.5 for cell in cells.index]
    return {"mean": cells.mean(), "lowest": cells.min(), "lowest with no note": cells[~np.array(is_doubted)].min()}


def _doubts(note: str, term: str, level: float) -> bool:
    """Whether a note calls this interval too narrow. It may speak of some terms only, or of some levels."""
    words = re.findall(r"\d+\.\d+|\w+", note.partition("Rely on")[0])
    is_of_term = term in words or "bear" not in words
    is_of_level = str(level) in words or not {"quantile", "quantiles"} & set(words)
    return "too narrow" in note and is_of_term and is_of_level


def tried(output: Output) -> None:
    _write(output, "lottery-tried", TRIED)


def held_out(output: Output) -> None:
    _write(output, "lottery", HELD_OUT)


def _write(output: Output, heading: str, numbers: range) -> None:
    records = [
        Design.drawn(number).facts | performance(*results(output.folder, number, 3 if output.short else TABLES))
        for number in numbers[: 1 if output.short else None]
    ]
    output.table(heading, pd.DataFrame(records).sort_values("subjects"))
