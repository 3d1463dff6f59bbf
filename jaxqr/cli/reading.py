"""Read from a file just the columns that a model needs, so that a mess in the others stops nothing."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.design import Design
from jaxqr.design.checks.provenance import identifying_columns
from jaxqr.design.columns import label
from jaxqr.design.new_rows import under_fitted_names
from jaxqr.errors import InputError, warn
from jaxqr.formula import Formula, parse_formula
from jaxqr.formula.names import find_column, require_column
from jaxqr.table import read_table
from jaxqr.table.remarks import Remarks
from jaxqr.table.value_labels import AllLabelledWarning, CodesWarning


def read_for_fit(
    path: str,
    formulas: Sequence[str],
    others: Iterable[str | None],
    options: dict[str, Any],
    clusters: Iterable[str] = (),
) -> pd.DataFrame:
    """The columns of a file that these formulas need.

    `others` are the columns named outside the formulas, of which the `clusters` identify rows.
    """
    others = list(others)

    def needed(headers: list[str]) -> list[str]:
        return _chosen_columns(formulas, lambda parsed: parsed.columns, others, headers)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CodesWarning)  # The fit knows which coded columns matter.
        table = read_table(path, columns=needed, **options)
        # As numbers, subject 1.10 would be subject 1.1, whether in this file or in one to predict for.
        identifiers = _chosen_columns(formulas, identifying_columns, clusters, list(table.columns))
        twins = Remarks.of(table).twins
        warn(*(f"{twins[name]}. They are kept apart, as identifiers." for name in identifiers if name in twins))
        inexact = [name for name in identifiers if name in twins or _has_fractions(table[name])]
        if inexact:
            options = {**options, "text": [*options.get("text", ()), *inexact]}
            table = read_table(path, columns=needed, **options)
    return table


def read_for_prediction(
    path: str, design: Design, options: dict[str, Any], further: Iterable[str] = ()
) -> pd.DataFrame:
    """The columns of a file that a prediction needs, and any `further` ones.

    Labels that were text in the fit are text here too, though this file may hold only the 7 of 007, 7 and A1.
    """
    of_model = [*design.predictors, *design.identifiers]
    labels = [name for name in of_model if _holds_labels(design, name)]
    needed = [*of_model, *further]

    def read(as_text: list[str]) -> pd.DataFrame:
        chosen = dict(options)
        chosen["text"] = lambda headers: [*options["text"], *_present(as_text, headers)]
        return read_table(path, columns=lambda headers: _present(needed, headers), **chosen)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AllLabelledWarning)  # The fit has settled how codes enter.
        table = read(labels)
        # Asking for text brings a column's value labels, where the fit may have had its codes.
        coded = [name for name in labels if _has_other_labels(design.frame[name], table)]
        if coded:
            table = read([name for name in labels if name not in coded])
    if options.get("stack"):
        # Each prediction needs a row of its own, and a stacked table has several for a line.
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))
    return table


def read_with_responses(path: str, design: Design, options: dict[str, Any]) -> pd.DataFrame:
    """The columns of a file of further rows that have been observed, with their responses and weights."""
    observed = list(design.parsed.response.columns)
    weights = design.options.weights
    if weights:
        observed.append(weights)
    return read_for_prediction(path, design, options, observed)


def read_beside(path: str, design: Design, name: str, options: dict[str, Any]) -> pd.Series:
    """A further column of the file that was fitted, in the fitted rows."""
    table = read_for_prediction(path, design, options, [name, *design.parsed.response.columns])
    column = table[require_column(name, list(table.columns))]
    renamed = under_fitted_names(design, table)
    checked = {*design.parsed.response.columns, *design.parsed.identifiers}
    # The fit's rows are labelled by their lines, or by their places if the table came from Python or was stacked.
    for lines in (table.index, pd.RangeIndex(len(table))):
        if lines.is_unique and design.index.isin(lines).all():
            rows = renamed.set_axis(lines).loc[design.index]
            if all(each in rows and _are_alike(rows[each], design.frame[each]) for each in checked):
                return column.set_axis(lines).loc[design.index]
    raise InputError(f"{path} does not have the fitted rows where the fit has them. Give the file that was fitted.")


def _chosen_columns(
    formulas: Sequence[str], choose: Callable[[Formula], Iterable[str]], more: Iterable[str | None], headers: list[str]
) -> list[str]:
    """The columns that `choose` takes from each formula, and those of `more` that the file has."""
    columns: list[str] = []
    try:
        for formula in formulas:
            columns += choose(parse_formula(formula, headers))
        return columns + _present(more, headers)
    except InputError:
        return []  # The fit will raise the error again, without blaming the file.


def _are_alike(first: pd.Series, second: pd.Series) -> bool:
    """Whether two columns hold the same values, but for the last digits, which a number may have lost as text."""
    if first.dtype.kind in "iuf" and second.dtype.kind in "iuf":
        return np.allclose(first.astype(float), second.astype(float), atol=0, equal_nan=True)
    return list(map(label, first)) == list(map(label, second))


def _has_other_labels(fitted: pd.Series, table: pd.DataFrame) -> bool:
    """Whether the table has this column as a category, none of whose labels the fit has seen."""
    header = find_column(str(fitted.name), list(table.columns))
    if not header or table[header].dtype != "category":
        return False
    return set(table[header].cat.categories).isdisjoint(fitted.unique())


def _has_fractions(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and bool((column.dropna() % 1).any())


def _holds_labels(design: Design, name: str) -> bool:
    is_quantity = design.learned.kinds.get(name) in ("number", "date")
    return not is_quantity and pd.api.types.infer_dtype(design.frame[name].astype(object)) == "string"


def _present(names: Iterable[str | None], headers: list[str]) -> list[str]:
    """The headers of those named columns that the file has."""
    found = [find_column(name, headers) for name in names if name is not None]
    return [header for header in found if header]
