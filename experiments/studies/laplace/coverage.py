"""Coverage at the defaults, in the smallest designs that `method="auto"` approximates."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxqr
from experiments.kept import kept
from experiments.output import Output
from experiments.studies.joint import designs
from experiments.studies.joint.repeats import performance
from experiments.studies.questions.common import counts
from jaxqr import simulate
from jaxqr.api.result import view_of

LEVELS = (0.1, 0.5, 0.9)
TABLES = 200
GROUP = 50


def _resized(name: str, simulation: Any, subjects: int, rows: int, **options: Any) -> designs.Design:
    """One of the joint model's designs, whose true slopes do not depend on its size."""

    def table(seed: int) -> pd.DataFrame:
        return simulation(subjects=subjects, rows=rows, seed=seed, **options).data

    return replace(designs.DESIGNS[name], table=table)


def _two_factors(other: np.ndarray) -> designs.Design:
    """Subjects of five rows, and a second factor with these levels."""

    def table(seed: int) -> pd.DataFrame:
        random = np.random.default_rng(seed)
        subject = np.arange(len(other)) // 5
        made = pd.DataFrame({"subject": subject, "other": other, "x": random.uniform(-1, 1, len(other))})
        made["treated"] = subject % 2
        linear = 3 + made[designs.SLOPES.index] @ designs.SLOPES
        linear += random.normal(0, 0.5, subject.max() + 1)[subject] + random.normal(0, 0.3, other.max() + 1)[other]
        return made.assign(y=counts(random, linear.to_numpy()))

    return designs.Design(table, "y ~ x + treated + (1 | subject) + (1 | other)")


DESIGNS = {
    "skewed errors, 100 by 15": _resized("skewed errors", simulate.location_shift, 100, 15, errors="skewed"),
    "heavy tails, 750 by 2": _resized("heavy tails", simulate.location_shift, 750, 2, errors="heavy"),
    "low counts, 500 by 3": _resized("low counts", simulate.location_shift, 500, 3, intercept=0.7),
    "excess zeros, 300 by 5": _resized("excess zeros", simulate.many_zeros, 300, 5),
    "heteroskedastic, 300 by 5": _resized("heteroskedastic", simulate.heteroskedastic, 300, 5),
    "random slope, 300 by 5": replace(
        _resized("random slope", simulate.location_shift, 300, 5, slope_sd=0.3), options={"method": "laplace"}
    ),
    "nested, 300 by 5 in 100": _two_factors(np.arange(1500) // 15),
    "crossed, 300 by 5 with 100": _two_factors(np.random.default_rng(0).permutation(1500) % 100),
    "no effects, 1,500 rows": replace(
        _resized("heteroskedastic", simulate.heteroskedastic, 1500, 1, subject_sd=0), formula="y ~ x + treated"
    ),
}


def simulated(output: Output) -> None:
    groups = [range(2)] if output.short else [range(first, first + GROUP) for first in range(0, TABLES, GROUP)]
    cells = []
    for name, design in list(DESIGNS.items())[: 1 if output.short else None]:
        paths = [output.folder / "coverage" / name / f"{seeds[0]}-{seeds[-1]}.json" for seeds in groups]
        found = [kept(path, partial(_fit_group, design, seeds)) for path, seeds in zip(paths, groups, strict=True)]
        estimates = pd.DataFrame([row for each in found for row in each])
        truth = pd.concat({level: design.slopes(level) for level in LEVELS}, names=["quantile", "term"])
        covered = performance(estimates.merge(truth.rename("truth").reset_index()))
        table = covered.pivot(index="term", columns="quantile", values="coverage").reset_index()
        cells.append(table.assign(design=name, sampled=estimates["is sampled"].mean()))
    output.table("coverage", pd.concat(cells)[["design", "term", *LEVELS, "sampled"]])


def _fit_group(design: designs.Design, seeds: range) -> list[dict[str, Any]]:
    fits = jaxqr.fit_many(
        design.formula, map(design.table, seeds), joint=True, quantiles=LEVELS, seed=seeds[0], **design.options
    )
    tables = (fit.summary().assign(**{"is sampled": view_of(fit).is_sampled}) for fit in fits)
    return pd.concat(tables).to_dict("records")
