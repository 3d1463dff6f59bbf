"""Where the spread changes along x: the share of new rows under the joint model's 0.1 and 0.9 curves."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxqr
from experiments.kept import kept
from experiments.output import Output
from experiments.studies.smooths.designs import CURVES

DATA_SETS = 12
NEW_ROWS = 20
"""The number of new rows for each subject."""


class Design(NamedTuple):
    spread: Callable[[np.ndarray], np.ndarray]
    level: float | None
    """The log of a typical count, or None for a measurement."""
    effects: float = 0.5
    """Their SD."""

    def table(self, random: np.random.Generator, effects: np.ndarray, rows: int) -> pd.DataFrame:
        subject = np.repeat(np.arange(len(effects)), rows)
        x = random.uniform(size=len(subject))
        errors = random.normal(size=len(x)) if self.level else random.gamma(4, 0.5, len(x)) - 2
        z = CURVES["wave"](x) + self.effects * effects[subject] + self.spread(x) * errors
        return pd.DataFrame({"id": subject, "x": x, "y": np.floor(np.exp(self.level + z) + 0.5) if self.level else z})


DESIGNS = {
    "counts, widest in the middle": Design(lambda x: 0.2 + 0.5 * np.sin(np.pi * x) ** 2, 3),
    "low counts, widening": Design(lambda x: 0.2 + 0.6 * x**2, 1.2),
    "skewed measurements, a wave": Design(lambda x: 0.4 * np.exp(0.6 * np.cos(3 * np.pi * x)), None),
    "the same, no random effects": Design(lambda x: 0.4 * np.exp(0.6 * np.cos(3 * np.pi * x)), None, 0),
}


def coverage_by_fifth(output: Output) -> None:
    records = []
    count = 1 if output.short else DATA_SETS
    for number, name in enumerate(list(DESIGNS)[: 1 if output.short else None]):
        found = pd.DataFrame(kept(output.folder / "spread" / f"{number}-{count}.json", partial(_shares, name, count)))
        for (subjects, quantile), own in found.groupby(["subjects", "quantile"], sort=False):
            shares = own.groupby("fifth")["share"].mean().rename(lambda each: f"fifth {each + 1}")
            miss = float((own["share"] - quantile).abs().mean())
            records.append(
                {"design": name, "subjects": subjects, "quantile": quantile, **shares, "one fit's miss": miss}
            )
    output.table("spread", pd.DataFrame(records))


def _shares(name: str, count: int) -> list[dict[str, Any]]:
    """A count is jittered, so that a right quantile has just its share under it."""
    design = DESIGNS[name]
    records = []
    formula = "y ~ s(x) + (1 | id)" if design.effects else "y ~ s(x)"
    options = {"joint": True, "quantiles": (0.1, 0.9), "response": "count" if design.level else "continuous"}
    for seed in range(count):
        random = np.random.default_rng(seed)
        effects = random.normal(size=150)
        fit = jaxqr.fit(formula, design.table(random, effects, 4), **options)
        new = {"new": design.table(random, random.normal(size=150 * NEW_ROWS), 1).assign(id=-1)}
        new |= {"known": design.table(random, effects, NEW_ROWS)} if design.effects else {}
        for subjects, rows in new.items():
            y = rows["y"] + (random.uniform(size=len(rows)) if design.level else 0)
            curves = fit.predict(rows, "jittered" if design.level else "modelled", unseen="population")
            shares = curves.ge(y, axis=0).groupby((5 * rows["x"]).astype(int).rename("fifth")).mean()
            records += shares.stack().rename("share").reset_index().assign(subjects=subjects).to_dict("records")
    return records
