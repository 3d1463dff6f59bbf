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
    """The first row as full as a typical one. Titles and notes above it are emptier."""
    if not len(rows):
        raise InputError("the file is empty.")
    sample = [rows.row(position) for position in range(min(len(rows), _SAMPLE))]
    # The names of R and pandas fill every cell but the first.
    filled = [len(row) if len(row) > 2 and all(row[1:]) else sum(map(bool, row)) for row in sample]
    typical = max(statistics.median_high(filled), statistics.median_high(filled[-5:]))
    header = next(position for position, count in enumerate(filled) if count >= typical)
    if not _looks_like_data(sample, header):
        return header
    # A header that leaves columns unnamed is emptier than its data, and so may be the first rows.
    above = next((position for position in reversed(range(header)) if not any(map(is_figure, sample[position]))), None)
    if above is not None and (2 * filled[above] > typical or rows.widths[above] == rows.widths[header] == 2):
        return above
    raise InputError(
        f"{rows.place(header)} looks like data, not column names: {shorten(', '.join(sample[header]))}. Add a row of "
        f"names above it or, if these are the names, pass {flag('header_line', int(rows.numbers[header]))}."
    )


def _looks_like_data(sample: list[list[str]], position: int) -> bool:
    """Whether a row has figures, and either mostly figures or no word that heads a column of them."""
    row = sample[position]
    below = sample[min(position + 1, len(sample) - 1)]
    headings = (cell for cell, under in zip(row, below, strict=False) if is_figure(under) and cell not in MISSING)
    return any(map(is_figure, row)) and (all(map(is_figure, headings)) or 2 * sum(map(is_figure, row)) > len(row))


def _check_widths(rows: NumberedRows, header: int, names: list[str]) -> None:
    """Every line needs a field for each name, and none beyond the header unless all end in the same empty ones."""
    needed = max(position for position, name in enumerate(names, start=1) if name)
    widths = rows.widths[header + 1 :]
    ragged = (widths < needed) | (widths > len(names))
    if widths.min() == widths.max() > len(names):
        extra = (pd.factorize(rows.column(position, header + 1)) for position in range(len(names), widths[0]))
        ragged = np.any([np.array([bool(tidy(cell)) for cell in cells])[codes] for codes, cells in extra], axis=0)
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


def _warn_of_unnamed(rows: NumberedRows, header: int, names: list[str]) -> None:
    # An unnamed first column holds the row names of R or pandas, which nobody misses.
    for position in (position for position, name in enumerate(names) if position and not name):
        filled = (row for row, cell in enumerate(rows.column(position, header + 1), start=header + 1) if cell.strip())
        if row := next(filled, None):
            warn(
                f"Column {position + 1} has no name on {rows.place(header)} and is left out, "
                f"though it has {shorten(rows.row(row)[position])} on {rows.place(row)}."
            )
