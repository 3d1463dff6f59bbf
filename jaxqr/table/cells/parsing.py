"""What the cells of a column of text mean: numbers, truths, dates or labels."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxqr.errors import InputError, warn
from jaxqr.table.cells.dates import parse_dates
from jaxqr.table.cells.distinct import Cells
from jaxqr.table.cells.limits import advice_on_limit
from jaxqr.table.cells.numbers import numbers_of, parse_numbers, settle_decimal, shown_decimal
from jaxqr.table.cells.spellings import (
    are_numbered_parts,
    find_twins,
    is_named_as_identifier,
    warn_of_twins,
    would_merge,
)
from jaxqr.table.frames import LARGEST_EXACT_INTEGER
from jaxqr.table.options import ReadOptions, flag
from jaxqr.table.remarks import Remarks

_MANY_VALUES = 20  # more distinct numbers than this are measurements, whatever else the column holds

_IDENTIFIER = re.compile(r"0\d+|\d{16,}")  # a number would lose the zeros, or the last digits
_MISSING_NUMBER = re.compile(r"n\.?/?a\.?|-?nan|null|\.[a-z]|Err:\d+|#\w+[!?]", re.IGNORECASE)
_NUMBER_WITH_SYMBOL = re.compile(r"[-(<>$€£¥ ]*\d[\d.,' ]*[-)%$€£¥ ]*")
_THOUSANDS = re.compile(r"[+-]?\d{1,3},\d{3}")
_TRUTH = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class CellParser:
    """Parses the columns of one file."""

    options: ReadOptions
    delimiter: str
    shown_in_file: Callable[[], set[str]]
    """The decimal marks that the file's columns prove."""
    remarks: Remarks

    def parse(self, cells: Cells) -> pd.Series:
        """The column as numbers if most of it is, and otherwise as truths, dates or text."""
        options = self.options
        if not cells.values:
            return cells.expand(np.empty(0))
        decimal = options.decimal or shown_decimal(cells.written().values) or "."
        numbers = numbers_of(cells, decimal, options.thousands)
        is_number = ~np.isnan(numbers)
        if not is_number.any():
            return _parse_words(cells, options)

        # Among numbers, more spellings of "missing" are safe: Na and Nan can be sodium and a name.
        kept = is_number.copy()
        for position in np.flatnonzero(~is_number):
            kept[position] = not _MISSING_NUMBER.fullmatch(cells.values[position])
        numeric = cells.keep(kept)
        numbers = numbers[kept]
        is_number = is_number[kept]

        are_whole = not (numbers[np.isfinite(numbers)] % 1).any()
        if are_whole and any(map(_IDENTIFIER.fullmatch, numeric.values)):
            return cells.as_text()
        most_cells_are_numbers = numeric.share(is_number) >= 0.5
        has_many_numbers = is_number.sum() > _MANY_VALUES and is_number.mean() > 0.5
        if not (most_cells_are_numbers or has_many_numbers):
            return _parse_words(cells, options)

        _refuse_strays(numeric, is_number, "a number" if decimal == "." else "a number with a decimal comma")
        settled = options.decimal or settle_decimal(numeric, self.delimiter, self.shown_in_file)
        if settled != decimal:
            numbers = numbers_of(numeric, settled, options.thousands)
        if twins := find_twins(numeric, numbers):
            if is_named_as_identifier(cells.name):
                return cells.as_text()
            if are_numbered_parts(numeric):
                warn(f"{twins}. They look like identifiers, so the column is kept as text.")
                return cells.as_text()
            self.remarks.twins[cells.name] = twins
        return finish_typed(numeric.expand(numbers), options)

    def parse_as_told(self, cells: Cells) -> pd.Series | None:
        """Parse a column that a file stores as text, if all of it is in a notation that the options name."""
        options = self.options
        marks = [options.thousands] if options.thousands else []
        if options.decimal == ",":
            marks.append(",")
        if any(mark in value for mark in marks for value in cells.values):
            numbers = parse_numbers(cells.values, options.decimal or ".", options.thousands)
            if not np.isnan(numbers).any() and not find_twins(cells, numbers):
                return finish_typed(cells.expand(numbers), options)
        dates = parse_dates(cells, options.date_order) if options.date_order else None
        if dates is None or np.isnat(dates).any() or would_merge(cells, dates):
            return None
        return cells.expand(dates)


def _parse_words(cells: Cells, options: ReadOptions) -> pd.Series:
    """A column that is not numbers, as truths, dates or labels."""
    truths = np.array([_TRUTH.get(value.lower(), np.nan) for value in cells.values])
    is_truth = ~np.isnan(truths)
    if cells.share(is_truth) > 0.5:
        _refuse_strays(cells, is_truth, "TRUE or FALSE")
        column = cells.expand(truths)
        return column if column.hasnans else column.astype(bool)
    dates = parse_dates(cells, options.date_order)
    if dates is not None:
        _refuse_strays(cells, ~np.isnat(dates), "a date in the same order as the rest")
        return cells.as_text() if would_merge(cells, dates) else cells.expand(dates)
    if len(cells.values) > _MANY_VALUES and all(map(_NUMBER_WITH_SYMBOL.fullmatch, cells.values)):
        numbers = numbers_of(cells, options.decimal or ".", options.thousands)
        position = int(np.isnan(numbers).argmax())
        message = (
            f"{cells.locate(position)}, which is not a plain number. Remove units and symbols from the column, check "
            f"--decimal and --thousands if you gave them, or pass {flag('text', cells.name)} if these are labels."
        )
        if advice := advice_on_limit(cells.values[position]):
            message += f" To {advice}"
        raise InputError(message)
    warn_of_twins(cells)
    return cells.as_text()


def finish_typed(column: pd.Series, options: ReadOptions) -> pd.Series:
    """Apply `missing` to a column that has a type, and store counts written 3.0 as integers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories([level for level in column.cat.categories if str(level) in options.missing])
    if column.dtype.kind in "iuf" and options.missing:
        # The comma of 9,999 may part thousands, so it is a decimal mark only if the user says so.
        clear = (each for each in options.missing if options.decimal == "," or not _THOUSANDS.fullmatch(each))
        markers = parse_numbers([marker.replace(",", ".") for marker in clear], ".")
        is_missing = column.isin(markers)
        if is_missing.any() and column.dtype.kind != "f" and column.abs().max() > LARGEST_EXACT_INTEGER:
            column = column.astype(object)  # As floats, long identifiers would merge.
        column = column.mask(is_missing)
    if column.dtype.kind == "f" and (column.abs() <= LARGEST_EXACT_INTEGER).all() and not (column % 1).any():
        column = column.astype(np.int64)
    return column


def _refuse_strays(cells: Cells, understood: np.ndarray, expected: str) -> None:
    """Stop at the first value that is not of the column's type, which `expected` describes."""
    if understood.all():
        return
    position = int(understood.argmin())
    message = (
        f"{cells.locate(position)}, which is not {expected}. Correct it; if it means a missing value, pass "
        f"{flag('missing', cells.values[position][:60])}; if the column holds labels, pass {flag('text', cells.name)}."
    )
    if advice := advice_on_limit(cells.values[position]):
        message += f" To {advice}"
    elif cells.codes[0] == position:
        where = f"{cells.index.name} {cells.index[0]}"
        message += (
            f" If {where} holds units, delete it; if the column names, pass {flag('header_line', int(cells.index[0]))}."
        )
    raise InputError(message)
