"""Coverage and width of two-way clusters, in panels with shocks by firm and by year."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import jaxqr
from experiments.output import Output
from experiments.studies.questions.common import MODELS, counts
from experiments.studies.questions.uneven import LEVELS, TRUTH, write_coverage

SHOCK_SD = 0.3


@dataclass(frozen=True)
class Design:
    """Normal shocks move the errors and x. Half of the firms are treated throughout."""

    firms: int
    years: int
    terms: str = "x + treated"
    year_sd: float = SHOCK_SD
    """Of the errors' shocks by year."""
    is_count: bool = False

    def table(self, seed: int) -> pd.DataFrame:
        random = np.random.default_rng(seed)
        firm, year = np.divmod(np.arange(self.firms * self.years), self.years)

        def shocks(firm_sd: float, year_sd: float) -> np.ndarray:
            return random.normal(0, firm_sd, self.firms)[firm] + random.normal(0, year_sd, self.years)[year]

        table = pd.DataFrame({"firm": firm, "year": year, "treated": firm % 2})
        table["x"] = shocks(0.5, 0.5) + random.normal(0, 0.7, len(table))
        location = 3 + table[TRUTH.index] @ TRUTH + shocks(SHOCK_SD, self.year_sd)
        if self.is_count:
            return table.assign(y=counts(random, location))
        return table.assign(y=location + random.normal(0, 0.5, len(table)))

    def fits(self, model: str, seeds: range) -> list[jaxqr.Fit]:
        options = MODELS[model] | {"quantiles": LEVELS, "seed": seeds[0], "progress": False}
        options["response"] = "count" if self.is_count else "continuous"
        return jaxqr.fit_many(f"y ~ {self.terms}", map(self.table, seeds), cluster=["firm", "year"], **options)


DESIGNS = {
    "50 firms, 11 years": Design(50, 11),
    "random intercepts, counts": Design(50, 11, "x + treated + (1 | firm)", is_count=True),
    "firm dummies, 20 by 25": Design(20, 25, "x + factor(firm)"),
    "no shocks by year in the errors": Design(50, 11, year_sd=0),
}


def coverage(output: Output) -> None:
    write_coverage(output, "two-way", DESIGNS)
