"""Combine the fits of one model to several imputations of a table."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.analysis.caveats import warn_of_not_finite, warn_of_unconverged
from jaxqr.analysis.inference.rubin import combine
from jaxqr.analysis.view import FitView
from jaxqr.api.result import Fit, view_of
from jaxqr.errors import InputError, warn, without_repeats
from jaxqr.formula.names import listing
from jaxqr.support.checks import probability


def pool(fits: Iterable[Fit], *, level: float = 0.95, interval: str = "robust") -> pd.DataFrame:
    """Combine fits to imputed tables by Rubin's rules, with Barnard and Rubin's degrees of freedom.

    The tables may differ in their rows, as when an imputed column defines a subgroup.

    Returns:
        `quantile, term, mean, sd, lower, upper, p_value, missing_information` of the fixed effects. The last is the
        share of the information about a term that the gaps have cost.

    Raises:
        InputError: The fits are not of one model.
    """
    views = [view_of(each) for each in fits] if isinstance(fits, Iterable) and not isinstance(fits, str) else []
    if len(views) < 2:
        raise InputError("pool needs a list of two or more fits, one for each imputed table. fit_many makes them.")
    first, confidence = _model(views[0]), probability("level", level)
    for number, own in enumerate(map(_model, views)):
        if name := next((name for name in first | own if own.get(name) != first.get(name)), None):
            raise InputError(
                f"Fits 1 and {number + 1} differ in their {name}: {first.get(name)} and {own.get(name)}. "
                "Only fits of one model can be pooled."
            )
    _doubt(views)
    design = views[0].design
    with without_repeats():
        found = [each.intervals(interval) for each in views]
    places, shown = range(len(quantiles := views[0].quantiles)), np.flatnonzero(design.is_shown)
    estimates = np.stack([each.estimates[:, shown] for each in found])
    variances = np.array([[np.diag(each.covariance(at))[shown] for at in places] for each in found])
    degrees = np.mean([each.term_degrees[:, shown] for each in found], axis=0)
    columns = combine(estimates, variances, degrees, confidence)
    index = pd.MultiIndex.from_product([quantiles, design.shown_terms], names=["quantile", "term"])
    table = pd.DataFrame({name: each.ravel() for name, each in columns.items()}, index).reset_index()
    table.attrs = {"interval": found[0].description, "level": confidence, "imputations": len(views)}
    warn_of_not_finite(table)
    return table


def _model(view: FitView) -> dict[str, Any]:
    """All that must agree, by the name that a message gives it."""
    design, parsed = view.design, view.design.parsed
    return {
        "kind": view.kind,
        "response": design.response,
        "kind of response": design.recipe["response"],
        "terms": [*design.terms[: design.plain], *(each.name for each in parsed.smooths)],
        "random effects": sorted((each.name, each.terms, each.blocks) for each in design.groupings),
        "offsets": sorted(design.offsets),
        "quantiles": view.quantiles,
        **{name: design.recipe[name] for name in ("weights", "weight_type", "exposure", "cluster", "bounds")},
    }


def _doubt(views: list[FitView]) -> None:
    first, *others = (each.design for each in views)
    if all(each.frame.equals(first.frame) for each in others):
        warn("The fits all have the same table, so pooling adds nothing for its gaps. Fit another imputation in each.")
    learned = {name: state.get("fitted") for name, state in first.recipe.get("learned", {}).items()}
    if moved := [
        name
        for name, state in learned.items()
        if any(each.recipe["learned"].get(name, {}).get("fitted") != state for each in others)
    ]:
        warn(
            f"{listing(moved)} learned other centres or knots from each table, so the coefficients do not mean "
            "quite the same in all. Give those as numbers, as in scale(x, 50, 10) or ns(x, knots = c(40, 60), "
            "Boundary.knots = c(20, 90))."
        )
    warn_of_unconverged({f"fit {number}": each.sampling_notes for number, each in enumerate(views, 1)})
