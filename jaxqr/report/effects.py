"""The tables that the page leads with."""

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

from jaxqr.analysis import text
from jaxqr.analysis.effect_tables import BY_PRODUCTS, ERRORS, ESTIMATES, with_labels_as_columns
from jaxqr.analysis.prediction.covariates import compared_values, is_continuous
from jaxqr.analysis.prediction.marginal import marginal_effects
from jaxqr.analysis.view import FitView
from jaxqr.design import Design
from jaxqr.design.columns import label
from jaxqr.errors import InputError

MOST_VARIABLES = 6
"""The most variables whose marginal effects are shown unasked."""
MOST_LEVELS = 25
"""A category of more levels than this has too many marginal effects to lead with."""
INTERACTION = (
    "Beside an interaction, a coefficient holds only where its partners are zero or at their reference. These effects "
    "are averaged over the fitted rows, and are in the units of the response."
)


class Leading(NamedTuple):
    """A table at the head of the page, with its title and a guide to reading it."""

    title: str
    table: pd.DataFrame
    guide: str = ""


class Column(NamedTuple):
    """A column of a table, as the page prints it."""

    heading: str
    is_text: bool
    cells: list[str]


def leading_tables(view: FitView, effects: Any) -> list[Leading]:
    """The user's tables, or else marginal effects if the coefficients would mislead."""
    if effects is None:
        return _marginal_effects(view)
    if isinstance(effects, Mapping):
        titled = list(effects.items())
    elif isinstance(effects, list | tuple):
        titled = [("", table) for table in effects]
    else:
        titled = [("", effects)]
    if not all(hasattr(table, "columns") for _, table in titled):
        raise InputError(
            "effects must be a table such as that of marginal_effects, a list of them, or a dict by title."
        )
    return [Leading(str(title), with_labels_as_columns(table)) for title, table in titled]


def printed_columns(table: pd.DataFrame) -> list[Column]:
    """The table's columns as text, with an empty cell for each missing value."""
    error_name = next((name for name in ERRORS if name in table), None)
    errors = [None] * len(table) if error_name is None else table[error_name]
    columns = []
    for name, values in table.items():
        cells = _cells(name, values, errors)
        cells = ["" if is_missing else cell for cell, is_missing in zip(cells, values.isna(), strict=True)]
        columns.append(Column(str(name), is_text=not _holds_numbers(values), cells=cells))
    return columns


def _cells(name: Hashable, values: pd.Series, errors: Iterable[float | None]) -> list[str]:
    """One column's values as text. The standard `errors` decide how many digits an estimate gets."""
    if _holds_numbers(values) and name == "p_value":
        return ["<0.0001" if each < 1e-4 else f"{each:.4f}" for each in values]
    if _holds_numbers(values) and name in (*ESTIMATES, *ERRORS, "lower", "upper"):
        return list(map(text.number, values, errors))
    if values.dtype.kind != "f":
        return list(map(label, values))
    if name in BY_PRODUCTS:
        return list(map(text.number, values))
    return [f"{each:.6g}" for each in values]


def _holds_numbers(values: pd.Series) -> bool:
    return values.dtype.kind in "iuf"


def _marginal_effects(view: FitView) -> list[Leading]:
    """One table of the marginal effects of the variables that are in an interaction, if any are."""
    design = view.design
    tables = []
    for name in _interacting_variables(design)[:MOST_VARIABLES]:
        if is_continuous(design, name) or len(compared_values(design, name)) <= MOST_LEVELS:
            with suppress(InputError):  # A nested category cannot change while the one around it is held.
                tables.append(marginal_effects(*view.averaging("robust"), name, None, None, 0.95))
    if not tables:
        return []
    table = pd.concat(tables).sort_values("quantile", kind="stable", ignore_index=True)
    return [Leading("Marginal effects", table, INTERACTION)]


def _interacting_variables(design: Design) -> list[str]:
    """The covariates that share an interaction with another column, in the formula's order."""
    names = []
    for term in design.parsed.fixed:
        columns = [name for part in term for name in part.columns]
        if len(term) > 1 and len(set(columns)) > 1:
            names += [name for name in columns if name in design.covariates]
    return list(dict.fromkeys(names))
