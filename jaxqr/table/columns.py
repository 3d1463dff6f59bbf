"""Give each column of a file its type."""

import functools
import re
from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxqr.errors import InputError, warn
from jaxqr.table import value_labels
from jaxqr.table.cells import MISSING, Cells, shorten
from jaxqr.table.numbers import parse_numbers, shown_decimal
from jaxqr.table.options import Options, flag, listing
from jaxqr.table.parsing import Parser, finish_typed, warn_of_twins
from jaxqr.table.remarks import Remarks
from jaxqr.table.stored import Stored

_MOST_WARNINGS = 5
_BEGINS_AS_NUMBER = re.compile(r"[-+]?[$€£]?[.,]?\d")


def convert_columns(
    table: pd.DataFrame, options: Options, delimiter: str, stored: Mapping[str, Stored] | None
) -> pd.DataFrame:
    """Convert and check the wanted columns, and pass the others on as they are. The types in `stored` are believed."""
    names = list(table.columns)
    wanted, text = options.wanted(names), options.kept_as_text(names)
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
        written = (at for at, (name, column) in enumerate(table.items()) if _is_written(column) and name not in text)
        return {mark for position in written if (mark := shown_decimal(cells_of(position).typed().values))}

    remarks, converted = Remarks(), {}
    parser = Parser(options, delimiter, shown_in_file, remarks)
    for position, (name, column) in enumerate(table.items()):
        if name not in wanted:
            converted[name] = column
        elif stored and name in stored:
            converted[name] = _convert_stored(name, column, stored[name], parser, as_text=name in text)
        elif not _is_written(column):  # The visits of a stacked table.
            converted[name] = _as_text(column) if name in text else column
        else:
            converted[name] = cells_of(position).as_text() if name in text else parser.parse(cells_of(position))

    believed = (name for name in names if name in text or (stored and name in stored))
    remarks.text = [name for name in believed if _could_pass_for_numbers(converted[name])]
    _warn_of_codes(converted, remarks)
    result = pd.DataFrame(converted, index=table.index)
    remarks.attach(result)
    return result


def _convert_stored(name: str, column: pd.Series, stored: Stored, parser: Parser, *, as_text: bool) -> pd.Series:
    options = parser.options
    if stored.problem:
        warn(f"Column {name!r} {stored.problem}")
    column = value_labels.without_missing(column, stored.labels, options.missing)
    column = _stored_text(name, column, parser, as_text) if _is_written(column) else finish_typed(column, options)
    if as_text and stored.labels:
        return value_labels.as_categories(column, stored.labels)
    if stored.labels and column.dtype.kind in "iuf":
        present = set(column.dropna().unique().tolist())
        if labels := [(code, label) for code, label in stored.labels.items() if code in present]:
            parser.remarks.labels[name] = labels
    return _as_text(column) if as_text else column


def _stored_text(name: str, column: pd.Series, parser: Parser, as_text: bool) -> pd.Series:
    """It stays text, unless an option says how its numbers or dates are written. NA is missing only among numbers."""
    cells = Cells.of(name, column, parser.options.missing, usual=[""])
    unmarked = cells.keep(np.array([value not in MISSING for value in cells.values], bool))
    if not as_text and unmarked.values and (parsed := parser.parse_as_told(unmarked)) is not None:
        return parsed
    if len(unmarked.values) < len(cells.values) and not np.isnan(parse_numbers(unmarked.values, ".")).any():
        cells = unmarked
    if padded := [value for value, count in Counter(cells.values).items() if count > 1]:
        warn(f"Column {name!r} has {shorten(padded[0])} with and without padding. They are read as one value.")
    if not as_text:
        warn_of_twins(cells)
    return cells.as_text() if cells.values else cells.expand(np.empty(0))


def _is_written(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column, skipna=True) == "string"


def _as_text(column: pd.Series) -> pd.Series:
    if _is_written(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    return pd.Series([value_labels.written(value) for value in column.tolist()], column.index).mask(column.isna())


def _could_pass_for_numbers(column: pd.Series) -> bool:
    """Or for dates. Other text is a category anyway."""
    return _is_written(column) and any(map(_BEGINS_AS_NUMBER.match, column.dropna().unique().tolist()))


def _warn_of_codes(columns: Mapping[str, pd.Series], remarks: Remarks) -> None:
    labelled = {name: dict(labels) for name, labels in remarks.labels.items()}
    shares = {name: value_labels.labelled_share(columns[name], labels) for name, labels in labelled.items()}
    if coded := [name for name, share in shares.items() if share == 1]:
        warn(
            f"Every value of {listing(coded)} has a label, but the numeric codes were read. "
            f"To use the labels as categories, pass {flag('text', coded[0])}.",
            category=value_labels.CodesWarning,
        )
    # A survey may have hundreds of such columns. A fit warns of each one that it uses.
    doubts = (
        value_labels.doubt_about_codes(name, columns[name], labelled[name]) for name in shares if name not in coded
    )
    warn(*list(filter(None, doubts))[:_MOST_WARNINGS], category=value_labels.CodesWarning)
