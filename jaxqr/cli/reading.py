"""Read from a file just the columns that a model needs, so that a mess in the others stops nothing."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxqr.design import Design
from jaxqr.errors import InputError
from jaxqr.formula import formula_columns
from jaxqr.formula.names import find_column
from jaxqr.table import read_table


def read_for_fit(path: str, formula: str, others: Iterable[str | None], options: dict[str, Any]) -> pd.DataFrame:
    """`others` are the columns named outside the formula."""

    def needed(headers: list[str]) -> list[str]:
        try:
            return [*formula_columns(formula, headers)["columns"], *_present(others, headers)]
        except InputError:
            return []  # The fit will raise it again, without blaming the file.

    return read_table(path, columns=needed, **options)


def read_for_prediction(path: str, design: Design, options: dict[str, Any]) -> pd.DataFrame:
    """Labels that were text in the fit are text here too, though this file may hold only the 7 of 007, 7 and A1."""
    needed = [*design.predictors, *design.identifiers]
    labels = [name for name in needed if _holds_labels(design, name)]
    with_labels: dict[str, Any] = {**options, "text": lambda headers: [*options["text"], *_present(labels, headers)]}
    return read_table(path, columns=lambda headers: _present(needed, headers), **with_labels)


def _holds_labels(design: Design, name: str) -> bool:
    is_quantity = design.recipe.get("kinds", {}).get(name) in ("number", "date")
    return not is_quantity and pd.api.types.infer_dtype(design.frame[name].astype(object)) == "string"


def _present(names: Iterable[str | None], headers: list[str]) -> list[str]:
    return [header for name in names if name is not None and (header := find_column(name, headers))]
