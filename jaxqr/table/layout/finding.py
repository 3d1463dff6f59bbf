"""The header among the rows, and the columns under it."""

import statistics

import numpy as np
import pandas as pd

from jaxqr.errors import InputError, warn
from jaxqr.table.layout.footers import refuse_footer
from jaxqr.table.layout.rows import NumberedRows
from jaxqr.table.options import ReadOptions, flag
from jaxqr.table.strings import MISSING, is_figure, shorten, tidy

_SAMPLE = 200


def find_table(rows: NumberedRows, options: ReadOptions) -> pd.DataFrame:
    """The cells under the header, still as text, indexed by their own line or row numbers."""
    header = _given_header(rows, options.header_line) if options.header_line else _find_header(rows)
    names = [" ".join(name.split()) for name in rows.row(header)]
    if not any(names):
        raise InputError(f"{rows.place(header)} has no column names. Pass {flag('header_line', 'N')}.")
    if header + 1 == len(rows):
        raise InputError(f"there are no rows of data below the column names on {rows.place(header)}.")
    _check_widths(rows, header, names)
    _warn_of_unnamed(rows, header, names)
    named = [position for position, name in enumerate(names) if name]
    index = pd.Index(rows.numbers[header + 1 :], name=rows.unit)
    table = pd.DataFrame({position: rows.column(position, header + 1) for position in named}, index, dtype=object)
    table.columns = [names[position] for position in named]
    refuse_footer(table, options.kept_as_text(list(table.columns), check=False))
    return table


def _given_header(rows: NumberedRows, number: int) -> int:
    if number not in rows.numbers:
        raise InputError(f"{rows.unit} {number} cannot be the header: it is empty or past the end of the file.")
    return int(np.searchsorted(rows.numbers, number))


def _find_header(rows: NumberedRows) -> int:
    """The position of the first row that is as full as a typical one. Titles and notes above it are emptier."""
    if not len(rows):
        raise InputError("the file is empty.")
    sample = [rows.row(position) for position in range(min(len(rows), _SAMPLE))]
    filled = [_count_filled(row) for row in sample]
    typical = max(statistics.median_high(filled), statistics.median_high(filled[-5:]))
    header = next(position for position, count in enumerate(filled) if count >= typical)
    if not _looks_like_data(sample, header):
        return header
    # A header that leaves columns unnamed is emptier than its data, and so may be the first rows.
    without_figures = [position for position in range(header) if not any(map(is_figure, sample[position]))]
    if without_figures:
        above = without_figures[-1]
        is_mostly_filled = 2 * filled[above] > typical
        has_two_columns = rows.widths[above] == rows.widths[header] == 2
        if is_mostly_filled or has_two_columns:
            return above
    raise InputError(
        f"{rows.place(header)} looks like data, not column names: {shorten(', '.join(sample[header]))}. Add a row of "
        f"names above it or, if these are the names, pass {flag('header_line', int(rows.numbers[header]))}."
    )


def _count_filled(row: list[str]) -> int:
    # R and pandas leave the first cell of the header empty, above their row names.
    if len(row) > 2 and all(row[1:]):
        return len(row)
    return sum(map(bool, row))


def _looks_like_data(sample: list[list[str]], position: int) -> bool:
    """Whether a row has figures, and either mostly figures or no word that heads a column of them."""
    row = sample[position]
    below = sample[min(position + 1, len(sample) - 1)]
    headings = (cell for cell, under in zip(row, below, strict=False) if is_figure(under) and cell not in MISSING)
    figures = sum(map(is_figure, row))
    is_mostly_figures = 2 * figures > len(row)
    return figures > 0 and (is_mostly_figures or all(map(is_figure, headings)))


def _check_widths(rows: NumberedRows, header: int, names: list[str]) -> None:
    """Every line needs a field for each name, and none beyond the header unless all end in the same empty ones."""
    needed = max(position for position, name in enumerate(names, start=1) if name)
    widths = rows.widths[header + 1 :]
    ragged = (widths < needed) | (widths > len(names))
    if widths.min() == widths.max() > len(names):
        extra_columns = range(len(names), widths[0])
        ragged = np.any([_are_filled(rows.column(position, header + 1)) for position in extra_columns], axis=0)
    if not ragged.any():
        return
    position = header + 1 + int(ragged.argmax())
    if rows.widths[position] > len(names):
        advice = "Remove the extra ones, or put quotes around a value that contains the delimiter."
    elif position == len(rows) - 1:
        advice = "If it is a footer, delete it; otherwise the file may be cut short."
    else:
        advice = "Give it a field for every column, or delete it if it is a note."
    raise InputError(
        f"{rows.place(position)} has {rows.widths[position]} field(s) but the header on {rows.place(header)} has "
        f"{needed}: {shorten(', '.join(rows.row(position)))}. {advice} If the file was split wrongly, pass "
        f"{flag('delimiter', 'CHARACTER')} or {flag('header_line', 'N')}."
    )


def _are_filled(cells: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(cells)
    return np.array([bool(tidy(cell)) for cell in distinct])[codes]


def _warn_of_unnamed(rows: NumberedRows, header: int, names: list[str]) -> None:
    # An unnamed first column holds the row names of R or pandas, which nobody misses.
    unnamed = [position for position in range(1, len(names)) if not names[position]]
    for position in unnamed:
        cells = enumerate(rows.column(position, header + 1), start=header + 1)
        filled = (row for row, cell in cells if cell.strip())
        if row := next(filled, None):
            warn(
                f"Column {position + 1} has no name on {rows.place(header)} and is left out, "
                f"though it has {shorten(rows.row(row)[position])} on {rows.place(row)}."
            )
