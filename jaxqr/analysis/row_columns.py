"""A column that the user names or hands over, in the fitted rows."""

from typing import Any

import numpy as np
import pandas as pd

from jaxqr.design import Design
from jaxqr.errors import InputError
from jaxqr.formula.names import find_column
from jaxqr.support.mentions import is_for_command


def column_for_rows(design: Design, argument: str, column: Any) -> pd.Series:
    """A column of the fit by its name, or a Series on the index of the fitted table, in the fitted rows."""
    if isinstance(column, str):
        name = find_column(column, list(design.frame))
        if name is None:
            advice = f"Pass the column itself, as in {argument}=data[{column!r}]."
            if argument == "time" and is_for_command():
                advice = "Give the fitted file with --data."
            raise InputError(
                f"The fit keeps only the columns that its model reads, and {column!r} is none of them. {advice}"
            )
        return design.frame[name]
    if not isinstance(column, pd.Series):
        if np.ndim(column) != 1 or len(column) != len(design.index):
            raise InputError(
                f"{argument} must be a column's name, a Series, or a value for each of {len(design.index):,} rows."
            )
        return pd.Series(np.asarray(column), design.index, name=argument)
    if not column.index.equals(design.index):
        if not (column.index.is_unique and design.index.is_unique and design.index.isin(column.index).all()):
            raise InputError(f"{argument} must have the index of the fitted table, with each fitted row once.")
        column = column.loc[design.index]
    return column.rename(argument if column.name is None else str(column.name))
