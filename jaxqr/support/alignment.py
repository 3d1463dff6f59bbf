"""Text laid out by the columns that it takes on a terminal: two for 患, and none for a combining accent."""

import textwrap
from collections.abc import Collection
from typing import Any

import pandas as pd

_ESCAPES = str.maketrans({"\t": r"\t", "\r": r"\r", "\n": r"\n"})


def width(text: str) -> int:
    if text.isascii():
        return len(text)
    import wcwidth

    return wcwidth.width(text, control_codes="ignore")


def wrap(text: str, most: int, **options: Any) -> list[str]:
    """Break text into lines at most `most` columns wide. The options are those of `textwrap.wrap`."""
    if text.isascii():
        return textwrap.wrap(text, most, **options)
    import wcwidth

    return wcwidth.wrap(text, most, **options)


def aligned(cells: pd.DataFrame, left: Collection[str] = ()) -> list[str]:
    """The header and the rows of a table of text. Columns are flush right, except those named in `left`."""
    columns = []
    for name, column in cells.items():
        texts = [str(cell).translate(_ESCAPES) for cell in (name, *column.tolist())]
        widths = list(map(width, texts))
        most = max(widths)
        pad = str.ljust if name in left else str.rjust
        gaps = [most - own for own in widths]
        columns.append([pad(text, len(text) + gap) for text, gap in zip(texts, gaps, strict=True)])
    return [" ".join(row) for row in zip(*columns, strict=True)]
