"""A smooth's curve with its band, and what the test of a smooth needs."""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.intervals import Intervals, t_inference
from jaxqr.design import Design, Smooth
from jaxqr.errors import InputError
from jaxqr.formula.smooths import call_of
from jaxqr.formula.trees import header_of
from jaxqr.support.checks import choice, whole


def chosen_smooths(design: Design, terms: str | Sequence[str] | None) -> list[Smooth]:
    """The smooths that `terms` names, or all of them. A name may be a whole term's, or that of one level's curve."""
    if not design.smooths:
        raise InputError("The model has no smooth. Write one as s(x) in the formula.")
    if terms is None:
        return list(design.smooths)
    if isinstance(terms, str) or not np.iterable(terms):
        terms = [terms]
    known: list[str] = []
    for each in design.smooths:
        known += [each.term.name, each.name]
    names = {choice("A smooth", each, dict.fromkeys(known)) for each in terms}
    if not names:
        raise InputError("Name at least one smooth.")
    return [each for each in design.smooths if each.term.name in names or each.name in names]


def smooth_table(
    intervals: Intervals, terms: str | Sequence[str] | None, points: int, confidence: float
) -> pd.DataFrame:
    """Tabulate each chosen smooth's curve with its pointwise intervals, at evenly spaced values of its variable."""
    design = intervals.clusters.design
    tables = []
    for smooth in chosen_smooths(design, terms):
        x = np.linspace(smooth.spline.knots[0], smooth.spline.knots[-1], whole("points", points, 2))
        columns = smooth.spline(x)
        contrasts = columns @ np.eye(len(design.terms))[smooth.columns]
        shown_x = as_given(design, smooth, x)
        for p_index, quantile in enumerate(intervals.quantiles):
            variance = intervals.variances(p_index, contrasts)
            degrees = intervals.degrees(p_index, contrasts)
            curve = columns @ intervals.estimates[p_index, smooth.columns]
            inference = t_inference(curve, variance, degrees, confidence)
            tables.append(pd.DataFrame({"quantile": quantile, "term": smooth.name, "x": shown_x, **inference}))
    table = pd.concat(tables, ignore_index=True).drop(columns="p_value")
    table.attrs = {"interval": intervals.description, "level": confidence}
    return table


def as_given(design: Design, smooth: Smooth, x: np.ndarray) -> Any:
    """The values of a smooth's variable, as dates if it is a column of them."""
    variable = call_of(smooth.term).args[0]
    if isinstance(variable, ast.Name) and design.learned.kinds.get(header_of(variable)) == "date":
        return pd.Timestamp(design.learned.origin).tz_localize(None) + pd.to_timedelta(x, "D").round("s")
    return x


def tested_wiggles(intervals: Intervals, term: str, room: float) -> np.ndarray:
    """The smoothest wiggly columns of a term's curves: as many as each uses, while all of them fit in the `room`.

    The rougher ones hold little but noise, and would cost the test its power.
    """
    pairs = zip(intervals.clusters.design.smooths, intervals.clusters.wiggliness, strict=True)
    curves = [(smooth, used) for smooth, used in pairs if smooth.term.name == term]
    most = max(room // len(curves), 1)
    columns: list[int] = []
    for smooth, used in curves:
        count = int(np.clip(np.ceil(used), 1, most))
        columns.extend(smooth.wiggly[:count])
    return np.array(columns, int)
