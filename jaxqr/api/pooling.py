"""Combine the analyses of several imputations of a table."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.analysis.caveats import warn_of_not_finite, warn_of_unconverged
from jaxqr.analysis.effect_tables import EffectTable
from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.analysis.inference.pooled_tables import pool_tables
from jaxqr.analysis.inference.rubin import combine
from jaxqr.analysis.view import FitView
from jaxqr.api.result import view_of
from jaxqr.design import Design
from jaxqr.errors import InputError, warn, without_repeats
from jaxqr.formula.names import listing
from jaxqr.support.checks import probability
from jaxqr.support.mentions import mention


def pool(fits: Iterable[Any], *, level: float = 0.95, interval: str = "robust") -> pd.DataFrame:
    """Combine the analyses of several imputations by Rubin's rules, with Barnard and Rubin's degrees of freedom.

    Args:
        fits: A fit for each imputation, or a table for each. The tables may be from any method that gives the columns
            `estimate` and `se`, or `mean` and `sd`. Their degrees of freedom are read from a column `df`, or else from
            their intervals. Ratios are pooled as logarithms, and intervals that held at once still do.
        interval: For fits, the kind of standard error.

    Returns:
        For fits, `quantile, term, mean, sd, lower, upper, p_value, missing_information` of the fixed effects. The last
        is the share of the information about a term that the gaps have cost. For tables, the same in their own rows.

    Raises:
        InputError: The fits are not of one model, or the tables differ in their rows.

    Examples:
        Three simulated studies stand in for the imputed tables:

        >>> imputed = fit.simulate(tables=3)
        >>> table = jaxqr.pool(jaxqr.fit_many(fit.formula, imputed, joint=True))
    """
    is_list = isinstance(fits, Iterable) and not isinstance(fits, str | Mapping) and not hasattr(fits, "columns")
    listed = list(fits) if is_list else []
    if len(listed) < 2:
        raise InputError(
            "pool needs a list of two or more fits, or of tables of their effects, one for each imputed table. "
            "fit_many makes the fits."
        )
    if not all(hasattr(each, "columns") for each in listed):
        return _pool_fits([view_of(each) for each in listed], level, interval)
    if interval != "robust":
        raise InputError(f"{mention('interval')} is for fits. A table already has its standard errors.")
    tables = [EffectTable.of(each, f"Table {number}") for number, each in enumerate(listed, 1)]
    table = pool_tables(tables, probability("level", level))
    warn_of_not_finite(table)
    return table


def _pool_fits(views: list[FitView], level: float, interval: str) -> pd.DataFrame:
    """Pool the fixed effects. The fits may differ in their rows, as when an imputed column defines a subgroup."""
    confidence = probability("level", level)
    _check_one_model(views)
    _warn_of_tables([each.design for each in views])
    warn_of_unconverged({f"fit {number}": each.sampling_notes for number, each in enumerate(views, 1)})
    with without_repeats():
        intervals = [each.intervals(interval) for each in views]

    design = views[0].design
    quantiles = views[0].quantiles
    shown = np.flatnonzero(design.is_shown)
    # The estimates and the variances are (imputations, quantiles, terms).
    estimates = np.stack([each.estimates[:, shown] for each in intervals])
    variances = np.stack([_variances(each)[:, shown] for each in intervals])
    degrees = np.mean([each.term_degrees[:, shown] for each in intervals], axis=0)
    columns = combine(estimates, variances, degrees, confidence)

    index = pd.MultiIndex.from_product([quantiles, design.shown_terms], names=["quantile", "term"])
    table = pd.DataFrame({name: each.ravel() for name, each in columns.items()}, index).reset_index()
    table.attrs = {"interval": intervals[0].description, "level": confidence, "imputations": len(views)}
    warn_of_not_finite(table)
    return table


def _variances(intervals: Intervals) -> np.ndarray:
    """The variances of the estimates, (quantiles, terms)."""
    positions = range(len(intervals.estimates))
    return np.array([np.diag(intervals.covariance(position)) for position in positions])


def _check_one_model(views: list[FitView]) -> None:
    first, *others = map(_model, views)
    for number, other in enumerate(others, 2):
        for aspect in first:
            if other[aspect] != first[aspect]:
                raise InputError(
                    f"Fits 1 and {number} differ in their {aspect}: {first[aspect]} and {other[aspect]}. "
                    "Only fits of one model can be pooled."
                )


def _model(view: FitView) -> dict[str, Any]:
    """The aspects of a model in which pooled fits must agree, each under the name that a message gives it."""
    design = view.design
    return {
        "kind": view.kind,
        "response": design.response,
        "kind of response": design.options.response,
        "terms": [*design.terms[: design.plain], *(each.name for each in design.parsed.smooths)],
        "random effects": sorted((each.name, each.terms, each.blocks) for each in design.groupings),
        "offsets": sorted(design.offsets),
        "quantiles": view.quantiles,
        **{name: getattr(design.options, name) for name in ("weights", "weight_type", "exposure", "cluster", "bounds")},
    }


def _warn_of_tables(designs: list[Design]) -> None:
    """Warn if the imputed tables are all the same, or if a term means something else in each."""
    first, *others = designs
    if all(each.frame.equals(first.frame) for each in others):
        warn("The fits all have the same table, so pooling adds nothing for its gaps. Fit another imputation in each.")
    learned = first.learned.functions
    moved = []
    for name, state in learned.items():
        if any(each.learned.functions.get(name) != state for each in others):
            moved.append(name)
    if moved:
        warn(
            f"{listing(moved)} learned other centres or knots from each table, so the coefficients do not mean "
            "quite the same in all. Give those as numbers, as in scale(x, 50, 10) or ns(x, knots = c(40, 60), "
            "Boundary.knots = c(20, 90))."
        )
