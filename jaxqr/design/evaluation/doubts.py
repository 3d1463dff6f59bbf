"""Warnings on a categorical column of numbers, which is read for its values also where R would not."""

import ast

import numpy as np

from jaxqr.design.evaluation.fitted_table import FittedTable
from jaxqr.formula.names import quoted
from jaxqr.formula.trees import header_of


def doubt_values(table: FittedTable, node: ast.expr, in_r: str) -> None:
    """Doubt a categorical column that is read for its values. `in_r` says what R would take in their place."""
    header = _fitted_categorical(table, node)
    if header is None or table.holds_words(header):
        return
    codes = table.frame[header].cat.codes.to_numpy()
    values_are_codes = (table.numbers(header) == codes + 1)[codes >= 0].all()
    if in_r == "its codes" and values_are_codes:
        return
    table.doubts.append(
        f"The categorical column {header!r} is read for its values, where R would take {in_r}. Write "
        f"as.numeric(as.character({quoted(header)})) for the values, "
        f"or as.integer({quoted(header)}) for the codes."
    )


def doubt_order(table: FittedTable, node: ast.expr) -> None:
    """Doubt an ordered column that is compared by its values, if its levels are in another order."""
    header = _fitted_categorical(table, node)
    if header is None:
        return
    column = table.frame[header]
    values = table.numbers(header)[np.argsort(column.cat.codes.to_numpy())]
    if column.cat.ordered and (np.diff(values) < 0).any():
        table.doubts.append(
            f"{header!r} is compared by its values, where R would use the order of its levels. "
            "For that order, put the level that it is compared with in quotes."
        )


def _fitted_categorical(table: FittedTable, node: ast.expr) -> str | None:
    """The header, if the expression is a bare categorical column of the rows that are being fitted."""
    if table.fitting and isinstance(node, ast.Name) and table.is_categorical(header_of(node)):
        return header_of(node)
    return None
