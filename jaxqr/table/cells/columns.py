"""Give each column of a file its type."""

import functools
import re
from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxqr.errors import InputError, warn
from jaxqr.table import value_labels
from jaxqr.table.cells.distinct import Cells
from jaxqr.table.cells.numbers import parse_numbers, shown_decimal
from jaxqr.table.cells.parsing import CellParser, finish_typed
from jaxqr.table.cells.spellings import warn_of_twins
from jaxqr.table.options import ReadOptions, flag
from jaxqr.table.remarks import Remarks
from jaxqr.table.stored import Stored
from jaxqr.table.strings import MISSING, shorten

_BEGINS_AS_NUMBER = re.compile(r"[-+]?[$€£]?[.,]?\d")


def convert_columns(
    table: pd.DataFrame, options: ReadOptions, delimiter: str, stored: Mapping[str, Stored]
) -> pd.DataFrame:
    """Convert and check the wanted columns, and pass the others on as they are. The types in `stored` are believed."""
    names = list(table.columns)
    wanted = options.wanted(names)
    text = options.kept_as_text(names)
    for name, count in Counter(names).items():
        if count > 1 and name in wanted:
            raise InputError(
                f"{count} columns are named {name!r}. Rename them or, if the names are on another line, "
                f"pass {flag('header_line', 'N')}."
            )

    @functools.cache
    def cells_of(position: int) -> Cells:
        return Cells.of(names[position], table.iloc[:, position], options.missing)

    @functools.cache
    def shown_in_file() -> set[str]:
        marks = set()
        for position, (name, column) in enumerate(table.items()):
            if name in text or not _is_written(column):
                continue
            if mark := shown_decimal(cells_of(position).written().values):
                marks.add(mark)
        return marks

    remarks = Remarks()
    converted = {}
    parser = CellParser(options, delimiter, shown_in_file, remarks)
    for position, (name, column) in enumerate(table.items()):
        if name not in wanted:
            converted[name] = column
        elif name in stored:
            converted[name] = _convert_stored(name, column, stored[name], parser, as_text=name in text)
        elif not _is_written(column):  # The visits of a stacked table.
            converted[name] = _as_text(column) if name in text else column
        elif name in text:
            converted[name] = cells_of(position).as_text()
        else:
            converted[name] = parser.parse(cells_of(position))

    believed = (name for name in names if name in text or name in stored)
    remarks.text = [name for name in believed if _could_pass_for_numbers(converted[name])]
    value_labels.warn_of_codes(converted, {name: dict(pairs) for name, pairs in remarks.labels.items()})
    result = pd.DataFrame(converted, index=table.index)
    remarks.attach(result)
    return result


def _convert_stored(name: str, column: pd.Series, stored: Stored, parser: CellParser, *, as_text: bool) -> pd.Series:
    options = parser.options
    if stored.problem:
        warn(f"Column {name!r} {stored.problem}")
    column = value_labels.without_missing(column, stored.labels, options.missing)
    column = _stored_text(name, column, parser, as_text) if _is_written(column) else finish_typed(column, options)
    if as_text and stored.labels:
        return value_labels.as_categories(column, stored.labels)
    if stored.labels and column.dtype.kind in "iuf":
        present = set(column.dropna().unique().tolist())
        labels = [(code, label) for code, label in stored.labels.items() if code in present]
        if labels:
            parser.remarks.labels[name] = labels
    return _as_text(column) if as_text else column


def _stored_text(name: str, column: pd.Series, parser: CellParser, as_text: bool) -> pd.Series:
    """Tidy a column that is stored as text. It stays text, unless an option says how its numbers or dates look."""
    cells = Cells.of(name, column, parser.options.missing, usual=[""])
    unmarked = cells.keep(np.array([value not in MISSING for value in cells.values], bool))
    if not as_text and unmarked.values:
        parsed = parser.parse_as_told(unmarked)
        if parsed is not None:
            return parsed
    # A marker such as NA means missing only among numbers.
    has_some_markers = 0 < len(unmarked.values) < len(cells.values)
    if has_some_markers and not np.isnan(parse_numbers(unmarked.values, ".")).any():
        cells = unmarked
    padded = [value for value, count in Counter(cells.values).items() if count > 1]
    if padded:
        warn(f"Column {name!r} has {shorten(padded[0])} with and without padding. They are read as one value.")
    if not as_text:
        warn_of_twins(cells)
    return cells.as_text() if cells.values else cells.expand(np.empty(0))


def _is_written(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column, skipna=True) == "string"


def _as_text(column: pd.Series) -> pd.Series:
    if _is_written(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    texts = [value_labels.written(value) for value in column.tolist()]
    return pd.Series(texts, column.index).mask(column.isna())


def _could_pass_for_numbers(column: pd.Series) -> bool:
    """Whether a column of text could be taken for numbers or dates. Other text is a category anyway."""
    return _is_written(column) and any(map(_BEGINS_AS_NUMBER.match, column.dropna().unique().tolist()))
