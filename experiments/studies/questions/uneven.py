"""Coverage and width where a few clusters carry much of the information about a coefficient."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxqr
from experiments.kept import kept
from experiments.output import Output
from experiments.studies.questions.common import MODELS, counts

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
TRUTH = pd.Series({"x": 0.5, "treated": 0.3})
TABLES = 400
GROUP = 50
UNITS = 50
LOGNORMAL = tuple(np.ceil(5 * np.random.default_rng(0).lognormal(0, 1.2, 60)).astype(int))


@dataclass(frozen=True)
class Design:
    """Subjects of these sizes, with normal effects and errors, so that each slope is the same at all quantiles."""

    sizes: tuple[int, ...]
    treated: int
    """How many subjects are: the first ones."""
    has_effects: bool = True
    """Whether the formula has random intercepts. If not, the subjects are named as clusters."""
    is_count: bool = False

    def table(self, seed: int) -> pd.DataFrame:
        random = np.random.default_rng(seed)
        subject = np.repeat(np.arange(len(self.sizes)), self.sizes)
        table = pd.DataFrame({"id": subject, "x": random.standard_normal(len(subject))})
        table["treated"] = (subject < self.treated).astype(int)
        location = 3 + table[TRUTH.index] @ TRUTH + 0.5 * random.standard_normal(len(self.sizes))[subject]
        if self.is_count:
            return table.assign(y=counts(random, location))
        return table.assign(y=location + 0.5 * random.standard_normal(len(subject)))

    def fits(self, model: str, seeds: range) -> list[jaxqr.Fit]:
        options = MODELS[model] | {"quantiles": LEVELS, "seed": seeds[0], "progress": False}
        options["response"] = "count" if self.is_count else "continuous"
        if self.has_effects:
            return jaxqr.fit_many("y ~ x + treated + (1 | id)", map(self.table, seeds), **options)
        return jaxqr.fit_many("y ~ x + treated", map(self.table, seeds), cluster="id", **options)


@dataclass(frozen=True)
class Staggered:
    """50 units, with a dummy for each and for each period. A law comes to 21 of them in the later half."""

    periods: int

    def table(self, seed: int) -> pd.DataFrame:
        """The column `new` is a second response for each row."""
        random = np.random.default_rng(seed)
        unit, period = np.divmod(np.arange(UNITS * self.periods), self.periods)
        starts = np.where(np.arange(UNITS) < 21, random.integers(self.periods // 2, self.periods, UNITS), self.periods)
        effects = random.standard_normal(UNITS)[unit]
        table = pd.DataFrame({"id": unit, "t": period, "x": random.standard_normal(len(unit)) + effects})
        table["treated"] = (period >= starts[unit]).astype(int)
        location = 3 + table[TRUTH.index] @ TRUTH + effects + 0.3 * random.standard_normal(self.periods)[period]
        y, new = location.to_numpy() + 0.5 * random.standard_normal((2, len(unit)))
        return table.assign(y=y, new=new)

    def fits(self, model: str, seeds: range) -> list[jaxqr.Fit]:
        options = MODELS[model] | {"quantiles": LEVELS, "seed": seeds[0], "progress": False, "response": "continuous"}
        formula = "y ~ x + treated + factor(id) + factor(t)"
        return jaxqr.fit_many(formula, map(self.table, seeds), cluster="id", **options)


DESIGNS: dict[str, Design | Staggered] = {
    "one subject of 300 rows": Design((5,) * 59 + (300,), 30),
    "one subject of 2,000 rows": Design((5,) * 59 + (2000,), 30),
    "lognormal sizes": Design(LOGNORMAL, 30, is_count=True),
    "lognormal sizes, as clusters": Design(LOGNORMAL, 30, has_effects=False),
    "3 of 45 treated": Design((10,) * 45, 3),
    "4 of 45 treated, as clusters": Design((10,) * 45, 4, has_effects=False),
    "6 of 45 treated": Design((10,) * 45, 6),
    "12 subjects": Design((10,) * 12, 6, is_count=True),
    **{f"unit dummies, {each} periods": Staggered(each) for each in (4, 11, 30)},
}


def slopes(fits: list[jaxqr.Fit]) -> list[dict[str, Any]]:
    """Each fit's rows of the summary."""
    return pd.concat(each.summary() for each in fits).query("term in @TRUTH.index").to_dict("records")


def performance(estimates: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """For each term: the coverage at each level, and the greatest of their median widths over the true one."""
    for term, of_term in estimates.groupby("term", sort=False):
        coverage = {}
        widths = []
        for level, rows in of_term.groupby("quantile"):
            coverage[level] = np.mean((rows["lower"] <= TRUTH[term]) & (TRUTH[term] <= rows["upper"]))
            true_width = 2 * np.quantile(np.abs(rows["mean"] - TRUTH[term]), 0.95)
            widths.append((rows["upper"] - rows["lower"]).median() / true_width)
        yield {"tables": len(rows), "term": term, **coverage, "width": max(widths)}


def held_out(output: Output) -> None:
    """The share of new responses under each fitted quantile, with a dummy for each unit and 11 periods."""
    design = Staggered(11)
    seeds = range(2 if output.short else GROUP)
    records = []
    for model in MODELS:
        fits = zip(design.fits(model, seeds), seeds, strict=True)
        is_under = pd.concat(fit.predict().gt(design.table(seed)["new"], axis=0) for fit, seed in fits)
        records.append({"model": model, **is_under.mean()})
    output.table("unit-dummies", pd.DataFrame(records))


def coverage(output: Output) -> None:
    write_coverage(output, "uneven", DESIGNS)


def write_coverage(output: Output, heading: str, designs: Mapping[str, Any]) -> None:
    """Both models' `performance` in each design, which makes its own `fits`. Each group of seeds is kept as a file."""
    records = []
    groups = [range(3)] if output.short else [range(first, first + GROUP) for first in range(0, TABLES, GROUP)]
    for name, design in list(designs.items())[: 1 if output.short else None]:
        for model in MODELS:
            rows = []
            for seeds in groups:
                path = output.folder / heading / name / model / f"{seeds[0]}-{seeds[-1]}.json"
                rows += kept(path, partial(_slopes_of_group, design, model, seeds))
            records += [{"design": name, "model": model, **each} for each in performance(pd.DataFrame(rows))]
    output.table(heading, pd.DataFrame(records), 2)


def _slopes_of_group(design: Any, model: str, seeds: range) -> list[dict[str, Any]]:
    return slopes(design.fits(model, seeds))
