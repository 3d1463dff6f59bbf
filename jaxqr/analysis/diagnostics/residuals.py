"""Randomised quantile residuals (Dunn and Smyth 1996), and columns to set them against."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxqr.analysis.view import FitView
from jaxqr.design import Design
from jaxqr.errors import InputError
from jaxqr.formula.names import find_column
from jaxqr.preparation.panel import canonical_order
from jaxqr.support.checks import whole

LEAST_CHANCE = 1e-7
"""That single precision shows beside one. So no residual is beyond 5.2."""


def residuals(view: FitView, seed: int) -> pd.Series:
    """Each is standard normal if the model is right. Within a tie, such as one count, its place is drawn at random."""
    if (ends := view.probability_integrals) is None:
        raise InputError("Residuals need a whole distribution of the response, which only joint=True fits.")
    uniforms = np.empty(len(view.design.y))
    uniforms[canonical_order(view.design)] = np.random.default_rng(whole("seed", seed, 0)).random(len(uniforms))
    chances = (ends[0] + uniforms * (ends[1] - ends[0])).clip(LEAST_CHANCE, 1 - LEAST_CHANCE)
    return pd.Series(special.ndtri(chances), view.design.index, name="residual")


def column_for_rows(design: Design, argument: str, column: Any) -> pd.Series:
    """A column of the fit by its name, or a Series on the index of the fitted table, in the fitted rows."""
    if isinstance(column, str):
        if (name := find_column(column, list(design.frame))) is None:
            raise InputError(
                f"The fit keeps only the columns that its model reads, and {column!r} is none of them. Pass the "
                f"column itself, as in {argument}=data[{column!r}]."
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
