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

_ABSENT = re.compile(r"(.*?has no column '(.*?)'\.) ")
_TOO_MANY_LEVELS = re.compile(r"\[T\.|\d columns")
_BARE_NAME = re.compile(r"[~+*:/]\s*(`[^`]+`|[\w.]+)")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+")
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}(?:[ T].*)?")


def on_columns(parsed: Formula, table: FittedTable) -> Iterator[str]:
    """Warnings for a new fit. Identifiers that were merged are an error."""
    remarks = Remarks.of(table.frame)
    frame = table.frame
    _refuse_merged(parsed, table, remarks)
    for variable in parsed.term_variables:
        if not is_category(table, variable.tree):
            continue
        if isinstance(variable.tree, ast.Name):
            name = variable.name
            yield from filter(None, [(name in remarks.text and _on_text(frame[name])) or _on_levels(frame[name])])
        elif is_call_to(variable.tree, "factor", "as.factor", "C"):
            for name in filter(remarks.twins.__contains__, variable.columns):
                yield f"In the file, {remarks.twins[name]}. They make one level; for two, pass {flag('text', name)}."

    slopes = {
        name for each in parsed.term_variables for name in _quantities(parsed, table, each.tree, deliberate=False)
    }
    numbers = {name for each in parsed.variables for name in _quantities(parsed, table, each.tree, deliberate=True)}
    numbers |= {name for name in (table.options.weights, table.options.exposure) if name is not None}
    for name, pairs in remarks.labels.items():
        if name not in numbers or frame[name].dtype.kind not in "iuf":
            continue
        if name in slopes and value_labels.labelled_share(frame[name], dict(pairs)) > 0.5:
            yield (
                f"Most values of {name!r} have a label ({listing([label for _, label in pairs], 3)}), but its codes "
                f"enter as one slope. To use the labels as categories, pass {flag('text', name)}; if a slope is "
                f"meant, write as.numeric({quoted(name)})."
            )
        yield from filter(None, [value_labels.doubt_about_codes(name, frame[name], dict(pairs))])


@contextmanager
def explained(formula: str, table: pd.DataFrame) -> Iterator[None]:
    """Add to the errors of a design their likely cause in the table: a wide layout, or measurements kept as text."""
    try:
        yield
    except InputError as error:
        if (message := _with_cause(str(error), str(formula), table)) == str(error):
            raise
        raise InputError(message) from error


def _with_cause(message: str, formula: str, table: pd.DataFrame) -> str:
    names = list(map(str, table.columns))
    advice = None
    if absent := _ABSENT.match(message):
        advice = advice_on_width(absent[2], names)
        if advice and absent[2] in formula.partition("~")[0]:
            message = absent[1]  # One visit's column is no guess at the response.
    elif _TOO_MANY_LEVELS.search(message):
        bare = {fold(name.strip("`")) for name in _BARE_NAME.findall(formula)}
        text = [name for name in Remarks.of(table).text if names.count(name) == 1 and fold(name) in bare]
        advice = next(filter(None, (_on_text(table[name]) for name in text)), None)
    return f"{message} {advice}" if advice and advice not in message else message


def identifying_columns(parsed: Formula) -> list[str]:
    """Those of the grouping factors, and of the subjects in `lag`, `within` and their like."""
    return list(dict.fromkeys([*parsed.identifiers, *(name for each in parsed.derived for name in each.identifiers)]))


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
        if not (parts := [each.value for each in parsed.derived if each.name == header_of(node)]):
            yield header_of(node)
    elif isinstance(node, ast.Compare):
        parts = parts if deliberate and not isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In) else ()
    elif is_call_to(node, "as.numeric", "as.integer", "cut"):
        parts = parts if deliberate else ()
    elif isinstance(node, ast.Call) and (is_category(table, node) or is_call_to(node, "dummy", "is.na")):
        parts = ()
    for part in parts:
        yield from _quantities(parsed, table, part, deliberate=deliberate)


def _on_text(column: pd.Series) -> str | None:
    """If it looks like measurements or dates, how to have it read as such."""
    name = str(column.name)
    levels = list(map(str, column.dropna().unique()))
    numbers = [level for level in levels if NUMBER.fullmatch(level) or _DECIMAL_COMMA.fullmatch(level)]
    if 2 * len(numbers) > len(levels) and not any(map(PADDED.fullmatch, levels)):
        if len(levels) <= MOST_CODES and all(map(str.isdigit, numbers)):
            return None
        looks = "measurements"
        remedy = f"write as.numeric({quoted(name)})"
        if any(map(_DECIMAL_COMMA.fullmatch, numbers)):
            remedy = f"read the file with {flag('decimal', ',')}"
    elif 2 * sum(bool(_DATE.fullmatch(level)) for level in levels) > len(levels):
        looks = "dates"
        remedy = f"read the file with their order, as in {flag('date_order', 'ymd')}"
    else:
        return None
    return (
        f"Column {name!r} is text, so it enters as a category of {len(levels):,} levels, but it looks like {looks}: "
        f"{listing(levels, 3)}. For one slope, {remedy}; if a category is meant, write factor({quoted(name)})."
    )


def _on_levels(column: pd.Series) -> str | None:
    if (levels := column.nunique()) < MANY_LEVELS:
        return None
    name = quoted(str(column.name))
    return (
        f"Column {column.name!r} enters as a category of {levels:,} levels, each with a coefficient. If it holds "
        f"measurements, make them plain numbers and write as.numeric({name}); if groups, write (1 | {name}); if this "
        f"is meant, write factor({name})."
    )
