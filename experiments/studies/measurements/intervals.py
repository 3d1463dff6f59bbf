"""Bias and coverage in repeated sampling: of measurements, and with three values in ten at a bound."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxqr
from experiments.kept import kept
from experiments.output import Output
from experiments.studies.joint.repeats import GROUP, LEVELS, QUICK, performance
from experiments.studies.measurements.designs import DESIGNS, FORMULA, SLOPE
from jaxqr import simulate

DATA_SETS = 400
BOUNDED_SETS = 200
AT_BOUND = 0.3
MEASURED = {"response": "continuous"}
MODELS = {"joint": QUICK, "paper's": {"replicates": 2, "effect_draws": 2}}


def estimates(
    output: Output, name: str, formula: str, table: Callable[[int], pd.DataFrame], count: int, **options: Any
) -> pd.DataFrame:
    """Every data set's summary. Each group of seeds is kept as a file."""

    def fit_group(seeds: range) -> list[dict[str, Any]]:
        fits = jaxqr.fit_many(formula, map(table, seeds), seed=seeds[0], **options)
        return pd.concat(fit.summary() for fit in fits).to_dict("records")

    groups = [range(4)] if output.short else [range(first, first + GROUP) for first in range(0, count, GROUP)]
    paths = (output.folder / "repeats" / name.replace(" ", "-") / f"{each[0]}-{each[-1]}.json" for each in groups)
    return pd.concat(
        pd.DataFrame(kept(path, partial(fit_group, each))) for path, each in zip(paths, groups, strict=True)
    )


def coverage(output: Output) -> None:
    for (model, options), heading in zip(MODELS.items(), ("coverage", "separate-coverage"), strict=True):
        cells = []
        for name, design in list(DESIGNS.items())[: 1 if output.short else None]:
            found = estimates(
                output, f"{model} {name}", FORMULA, design.table, DATA_SETS, quantiles=LEVELS, **MEASURED, **options
            )
            truth = pd.concat({each: design.slopes(each) for each in LEVELS}, names=["quantile", "term"])
            table = performance(found.merge(truth.rename("truth").reset_index()))
            cells.append(table.pivot(index="term", columns="quantile", values="coverage").assign(errors=name))
        output.table(heading, pd.concat(cells).reset_index()[["errors", "term", *LEVELS]])


class Bounded(NamedTuple):
    formula: str
    table: Callable[[int], pd.DataFrame]
    slope: float
    """Of x, at the median."""
    is_upper: bool
    options: dict[str, Any] = MEASURED

    def bounds(self) -> tuple[float | None, float | None]:
        """The bounds, taken from the population so that they are the same for every data set."""
        y = np.concatenate([self.table(seed)["y"] for seed in range(1000, 1100)])
        bound = float(np.quantile(y, 1 - AT_BOUND if self.is_upper else AT_BOUND, method="lower"))
        return (None, bound) if self.is_upper else (bound, None)

    def censored(self, bounds: tuple[float | None, float | None], seed: int) -> pd.DataFrame:
        table = self.table(seed)
        return table.assign(y=table["y"].clip(*bounds))


def _counts(seed: int) -> pd.DataFrame:
    return simulate.location_shift(seed=seed).data


def _one_row_each(seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    x = random.uniform(-1, 1, 300)
    return pd.DataFrame({"x": x, "y": SLOPE * x + DESIGNS["heavy-tailed"].errors.rvs(300, random_state=random)})


BOUNDED = {
    "detection limit, normal": Bounded(FORMULA, DESIGNS["normal"].table, SLOPE, False),
    "ceiling, skewed": Bounded(FORMULA, DESIGNS["skewed"].table, SLOPE, True),
    "detection limit, heteroskedastic": Bounded(FORMULA, DESIGNS["heteroskedastic"].table, SLOPE, False),
    "ceiling, heavy-tailed, no random effects": Bounded("y ~ x", _one_row_each, SLOPE, True),
    "ceiling on counts": Bounded(simulate.FORMULA, _counts, simulate.SLOPE, True, {}),
}


def at_a_bound(output: Output) -> None:
    """The slope of x at the median."""
    records = []
    for name, case in list(BOUNDED.items())[: 1 if output.short else None]:
        bounds = case.bounds()
        table = partial(case.censored, bounds)
        options = {"quantiles": 0.5, **case.options, **QUICK}
        found = estimates(output, name, case.formula, table, BOUNDED_SETS, bounds=bounds, **options).query(
            "term == 'x'"
        )
        row = performance(found.assign(truth=case.slope)).iloc[0]
        records.append({"design": name, "bias / SE": row["bias"] / found["sd"].mean(), **row[["SE / SD", "coverage"]]})
    output.table("bounds", pd.DataFrame(records))
