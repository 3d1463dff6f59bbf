"""A sheet as rows of text, so that it gets the same care as CSV. Only filled cells cost time and memory."""

import bisect
from typing import Any, NamedTuple

from jaxqr.table.layout.rows import NumberedRows, SheetNumber

Grid = dict[int, dict[int, Any]]
"""A sheet's filled cells by row and then by column, both counted from 1."""

_WIDEST_GAP = 20  # Empty columns are kept up to this many, so that a message counts columns as the sheet does.


class MergedArea(NamedTuple):
    """The first and last rows of some merged cells, and their first column, all counted from 1."""

    top: int
    bottom: int
    column: int


def as_rows(grid: Grid, merged: list[MergedArea]) -> NumberedRows:
    numbers = sorted(grid)
    # A subject's cell merged down its visits stores the value in the top row only.
    for area in merged:
        value = grid.get(area.top, {}).get(area.column)
        below_top = bisect.bisect_right(numbers, area.top)
        past_bottom = bisect.bisect_right(numbers, area.bottom)
        for number in numbers[below_top:past_bottom]:
            grid[number][area.column] = value

    used = set().union(*grid.values())
    empty_columns = max(used) - len(used)
    columns = range(1, max(used) + 1) if empty_columns <= _WIDEST_GAP else sorted({1, *used})

    def written(number: int) -> list[str]:
        return [_as_written(grid[number].get(column)) for column in columns]

    return NumberedRows.of((number, written(number)) for number in numbers)


def _as_written(value: object) -> str:
    if type(value) in (int, float):
        return SheetNumber(repr(value).removesuffix(".0"))
    return "" if value is None else str(value)
