"""Doubts that come from how a file held a column: as text, as labelled codes, or in a wide layout."""

import ast
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import pandas as pd

from jaxqr.design.columns.levels import NUMBER, PADDED
from jaxqr.design.evaluation.fitted_table import FittedTable
from jaxqr.design.evaluation.kinds import is_category
from jaxqr.errors import InputError
from jaxqr.formula import Formula
from jaxqr.formula.names import fold, listing, quoted
from jaxqr.formula.trees import children, header_of, is_call_to
from jaxqr.table import value_labels
from jaxqr.table.options import flag
from jaxqr.table.remarks import Remarks
from jaxqr.table.wide import advice_on_width

MOST_CODES = 10
"""More distinct whole numbers than this look like measurements."""
MANY_LEVELS = 100
"""A category with this many levels may not be meant as one."""

_BARE_NAME = re.compile(r"[~+*:/]\s*(`[^`]+`|[\w.]+)")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+")
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}(?:[ T].*)?")


def on_columns(parsed: Formula, table: FittedTable) -> Iterator[str]:
    """Warnings for a new fit. Identifiers that were merged are an error."""
    remarks = Remarks.of(table.frame)
    _refuse_merged(parsed, table, remarks)
    yield from _on_categories(parsed, table, remarks)
    yield from _on_labelled_codes(parsed, table, remarks)


def _on_categories(parsed: Formula, table: FittedTable, remarks: Remarks) -> Iterator[str]:
    """Warnings on the categories that may not be meant as such, or in which two spellings became one level."""
    for variable in parsed.term_variables:
        if not is_category(table, variable.tree):
            continue
        if isinstance(variable.tree, ast.Name):
            column = table.frame[variable.name]
            doubt = _on_text(column) if variable.name in remarks.text else None
            doubt = doubt or _on_levels(column)
            if doubt:
                yield doubt
        elif is_call_to(variable.tree, "factor", "as.factor", "C"):
            for name in variable.columns:
                if name in remarks.twins:
                    yield (
                        f"In the file, {remarks.twins[name]}. They make one level; for two, pass {flag('text', name)}."
                    )


def _on_labelled_codes(parsed: Formula, table: FittedTable, remarks: Remarks) -> Iterator[str]:
    """Warnings on the columns whose codes have labels, and which the model uses as numbers."""
    slopes: set[str] = set()
    for variable in parsed.term_variables:
        slopes.update(_quantities(parsed, table, variable.tree, deliberate=False))
    numbers = {name for name in (table.options.weights, table.options.exposure) if name is not None}
    for variable in parsed.variables:
        numbers.update(_quantities(parsed, table, variable.tree, deliberate=True))

    for name, pairs in remarks.labels.items():
        if name not in numbers or table.frame[name].dtype.kind not in "iuf":
            continue
        column = table.frame[name]
        labels = dict(pairs)
        if name in slopes and value_labels.labelled_share(column, labels) > 0.5:
            yield (
                f"Most values of {name!r} have a label ({listing([label for _, label in pairs], 3)}), but its codes "
                f"enter as one slope. To use the labels as categories, pass {flag('text', name)}; if a slope is "
                f"meant, write as.numeric({quoted(name)})."
            )
        if doubt := value_labels.doubt_about_codes(name, column, labels):
            yield doubt


@contextmanager
def explained(formula: str, table: pd.DataFrame) -> Iterator[None]:
    """Add to the errors of a design their likely cause in the table: a wide layout, or measurements kept as text."""
    try:
        yield
    except InputError as error:
        message = _with_cause(error, str(formula), table)
        if message is None:
            raise
        raise error.reworded(message) from error


def _with_cause(error: InputError, formula: str, table: pd.DataFrame) -> str | None:
    """The error's message and then its likely cause, or None if the table shows no cause."""
    message = str(error)
    cause = None
    if error.absent_column is not None:
        cause = advice_on_width(error.absent_column, list(map(str, table.columns)))
        left_side, _, _ = formula.partition("~")
        if error.absent_column in left_side:
            message = message.removesuffix(error.guess).rstrip()  # One visit's column is no guess at the response.
    elif error.may_be_from_levels:
        cause = _on_first_text_term(formula, table)
    return f"{message} {cause}" if cause else None


def _on_first_text_term(formula: str, table: pd.DataFrame) -> str | None:
    """The doubt about the first bare term of the formula that is text, but looks like measurements or dates."""
    headers = list(map(str, table.columns))
    bare_terms = {fold(name.strip("`")) for name in _BARE_NAME.findall(formula)}
    for name in Remarks.of(table).text:
        is_bare_term = headers.count(name) == 1 and fold(name) in bare_terms
        if is_bare_term and (doubt := _on_text(table[name])):
            return doubt
    return None


def identifying_columns(parsed: Formula) -> list[str]:
    """The columns of the grouping factors, and of the subjects in `lag`, `within` and their like."""
    names = list(parsed.identifiers)
    for derived in parsed.derived:
        names += derived.identifiers
    return list(dict.fromkeys(names))


def _refuse_merged(parsed: Formula, table: FittedTable, remarks: Remarks) -> None:
    for name in (*identifying_columns(parsed), *table.options.cluster_columns):
        if name in remarks.twins and table.frame[name].dtype.kind in "iuf":
            raise InputError(
                f"In the file, {remarks.twins[name]}, and they were read as one number. If they are two identifiers, "
                f"read the file with {flag('text', name)}; if they are one, spell them alike."
            )


def _quantities(parsed: Formula, table: FittedTable, node: ast.expr, *, deliberate: bool) -> Iterator[str]:
    """The columns whose sizes an expression uses; with `deliberate`, also those that it converts, cuts or ranks."""
    parts: Iterable[ast.expr] = children(node)
    if isinstance(node, ast.Name):
        parts = [each.value for each in parsed.derived if each.name == header_of(node)]
        if not parts:
            yield header_of(node)
    elif isinstance(node, ast.Compare):
        compares_sizes = not isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In)
        if not (deliberate and compares_sizes):
            return
    elif is_call_to(node, "as.numeric", "as.integer", "cut"):
        if not deliberate:
            return
    elif isinstance(node, ast.Call) and (is_category(table, node) or is_call_to(node, "dummy", "is.na")):
        return
    for part in parts:
        yield from _quantities(parsed, table, part, deliberate=deliberate)


def _on_text(column: pd.Series) -> str | None:
    """If a text column looks like measurements or dates, how to have it read as such."""
    name = str(column.name)
    levels = list(map(str, column.dropna().unique()))
    numbers = [level for level in levels if NUMBER.fullmatch(level) or _DECIMAL_COMMA.fullmatch(level)]
    dates = [level for level in levels if _DATE.fullmatch(level)]
    if 2 * len(numbers) > len(levels) and not any(map(PADDED.fullmatch, levels)):
        if len(levels) <= MOST_CODES and all(map(str.isdigit, numbers)):
            return None
        looks = "measurements"
        remedy = f"write as.numeric({quoted(name)})"
        if any(map(_DECIMAL_COMMA.fullmatch, numbers)):
            remedy = f"read the file with {flag('decimal', ',')}"
    elif 2 * len(dates) > len(levels):
        looks = "dates"
        remedy = f"read the file with their order, as in {flag('date_order', 'ymd')}"
    else:
        return None
    return (
        f"Column {name!r} is text, so it enters as a category of {len(levels):,} levels, but it looks like {looks}: "
        f"{listing(levels, 3)}. For one slope, {remedy}; if a category is meant, write factor({quoted(name)})."
    )


def _on_levels(column: pd.Series) -> str | None:
    """If a category has very many levels, what else it might be meant as."""
    levels = column.nunique()
    if levels < MANY_LEVELS:
        return None
    name = quoted(str(column.name))
    return (
        f"Column {column.name!r} enters as a category of {levels:,} levels, each with a coefficient. If it holds "
        f"measurements, make them plain numbers and write as.numeric({name}); if groups, write (1 | {name}); if this "
        f"is meant, write factor({name})."
    )
