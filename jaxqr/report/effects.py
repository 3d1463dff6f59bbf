"""The tables that the page leads with."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

from jaxqr.analysis import text
from jaxqr.analysis.effect_tables import BY_PRODUCTS, ERRORS, ESTIMATES, with_labels_as_columns
from jaxqr.analysis.prediction.covariates import compared_values, is_continuous
from jaxqr.analysis.prediction.marginal import marginal_effects
from jaxqr.analysis.view import FitView
from jaxqr.design.columns import label
from jaxqr.errors import InputError

MOST_VARIABLES = 6
MOST_LEVELS = 25
"""Of the marginal effects that are shown unasked."""
INTERACTION = (
    "Beside an interaction, a coefficient holds only where its partners are zero or at their reference. These effects "
    "are averaged over the fitted rows, and are in the units of the response."
)


class Leading(NamedTuple):
    title: str
    table: pd.DataFrame
    guide: str = ""


def leading_tables(view: FitView, effects: Any) -> list[Leading]:
    """The user's, or else marginal effects if the coefficients would mislead."""
    if effects is None:
        return _marginal_effects(view)
    if isinstance(effects, Mapping):
        titled = list(effects.items())
    else:
        titled = [("", each) for each in (effects if isinstance(effects, list | tuple) else [effects])]
    if not all(hasattr(table, "columns") for _, table in titled):
        raise InputError(
            "effects must be a table such as that of marginal_effects, a list of them, or a dict by title."
        )
    return [Leading(str(title), with_labels_as_columns(table)) for title, table in titled]


def cells(table: pd.DataFrame) -> list[tuple[str, bool, list[str]]]:
    """Each column's heading, whether it holds text, and its cells."""
    errors = next((table[name] for name in ERRORS if name in table), [None] * len(table))
    found = []
    for name, column in table.items():
        is_number = column.dtype.kind in "iuf"
        if is_number and name == "p_value":
            shown = ["<0.0001" if each < 1e-4 else f"{each:.4f}" for each in column]
        elif is_number and name in (*ESTIMATES, *ERRORS, "lower", "upper"):
            shown = list(map(text.number, column, errors))
        elif column.dtype.kind == "f":
            shown = [text.number(each) if name in BY_PRODUCTS else f"{each:.6g}" for each in column]
        else:
            shown = list(map(label, column))
        found.append(
            (str(name), not is_number, ["" if gap else each for each, gap in zip(shown, column.isna(), strict=True)])
        )
    return found


def _marginal_effects(view: FitView) -> list[Leading]:
    """Of the variables in an interaction. That of a category of many levels is too long to lead with."""
    design = view.design
    mixed = (
        term
        for term in design.parsed.fixed
        if len({name for each in term for name in each.columns}) > 1 and len(term) > 1
    )
    names = dict.fromkeys(name for term in mixed for each in term for name in each.columns if name in design.covariates)
    tables = []
    for name in list(names)[:MOST_VARIABLES]:
        if is_continuous(design, name) or len(compared_values(design, name)) <= MOST_LEVELS:
            with suppress(InputError):  # A nested category cannot change while the one around it is held.
                tables.append(marginal_effects(*view.averaging("robust"), name, None, None, 0.95))
    if not tables:
        return []
    table = pd.concat(tables).sort_values("quantile", kind="stable", ignore_index=True)
    return [Leading("Marginal effects", table, INTERACTION)]
