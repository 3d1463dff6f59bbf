"""The levels of categories and grouping factors: their order, their labels, and matching them in new rows."""

import re
from collections import defaultdict
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.errors import InputError, warn
from jaxqr.formula.names import listing

NUMBER = re.compile(r"\s*[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?\s*")
PADDED = re.compile(r"\s*0[0-9]+\s*")
_NOT_TEXT = re.compile(r"[\x00\ud800-\udfff]")


class Factorized(NamedTuple):
    """A column as its distinct values, and each row's position among them."""

    codes: np.ndarray
    levels: pd.Index


def factorize(column: pd.Series) -> Factorized:
    """Each row's code and the levels in use: a categorical's own order, or else sorted, numbers by their value.

    Missing values make one more level, the last.
    """
    if column.hasnans:
        present = column.notna().to_numpy()
        known, levels = factorize(column[present])
        codes = np.full(len(column), len(levels))
        codes[present] = known
        return Factorized(codes, pd.Index([*levels, np.nan], dtype=object))
    codes, levels = _distinct(column, sort=column.dtype != object)
    if levels.inferred_type == "string" and _NOT_TEXT.search("".join(levels.tolist())):  # No saved fit could hold it.
        level = next(filter(_NOT_TEXT.search, levels))
        raise InputError(f"Column {column.name!r} holds {level!r}, with a character that is not text. Remove it.")
    if isinstance(column.dtype, pd.CategoricalDtype) or not pd.api.types.is_string_dtype(column.dtype):
        return Factorized(codes, levels)
    labels = pd.Index([label(level) for level in levels.tolist()], dtype=object)
    if labels.has_duplicates:
        repeated = labels[labels.duplicated()][0]
        twins = levels[labels == repeated]
        raise InputError(f"Column {column.name!r} is ambiguous: it holds {listing(twins)}. Give its values one type.")
    order = labels.argsort()
    if all(map(NUMBER.fullmatch, labels)):
        numbers = labels[order].astype(float).to_numpy()
        order = order[np.argsort(numbers, kind="stable")]
    return Factorized(np.argsort(order)[codes], levels[order])


def label(level: Any) -> str:
    """A level as a person would write it: 7 for 7.0, and a date without its midnight."""
    if isinstance(level, float | np.floating) and float(level).is_integer():
        return str(int(level))
    if isinstance(level, datetime):
        return str(level).removesuffix(" 00:00:00")
    return str(level)


def r_label(level: Any) -> str:
    """A level as R spells it in text that a formula makes."""
    return str(level).upper() if isinstance(level, bool | np.bool_) else label(level)


def match(column: pd.Series, levels: pd.Index) -> np.ndarray:
    """Each row's position in `levels`, or -1. A number matches the text that spells it."""
    codes, values = _distinct(column, sort=False)
    if values.inferred_type == levels.inferred_type and values.inferred_type in ("integer", "floating", "string"):
        positions = levels.get_indexer(values)
    else:
        positions = _match_across_types(str(column.name), values.tolist(), levels.tolist())
    return np.append(positions, -1).astype(np.intp)[codes]  # A missing cell's code of -1 picks the last entry.


def _distinct(column: pd.Series, sort: bool) -> tuple[np.ndarray, pd.Index]:
    try:
        codes, levels = pd.factorize(column, sort=sort)
    except (TypeError, NotImplementedError):
        raise InputError(f"Column {column.name!r} must hold one number, word or date in each row.") from None
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.categories[levels.codes]
    return codes, levels


def _match_across_types(name: str, values: list[Any], levels: list[Any]) -> list[int]:
    """Each value's position in `levels`, or -1, where the two may be numbers, text or a mixture."""
    by_label = {label(level): position for position, level in enumerate(levels)}
    by_number = defaultdict(list)
    for position, level in enumerate(levels):
        by_number[_number(level)].append(position)

    positions = []
    padded = []
    for value in values:
        number = _number(value)
        is_text = isinstance(value, str)
        if number is None or (is_text and value in by_label):
            positions.append(by_label.get(label(value), -1))
            continue
        equal = by_number[number]
        if is_text:  # Two texts match only if they are spelled alike.
            equal = [position for position in equal if not isinstance(levels[position], str)]
        if len(equal) > 1:
            raise InputError(
                f"{value!r} in column {name!r} is ambiguous: it could be {listing(levels[each] for each in equal)}. "
                "Read the column as text."
            )
        position = equal[0] if equal else -1
        if equal and PADDED.fullmatch(str(value if is_text else levels[position])):  # "007" need not be 7.
            padded.append((value, levels[position]))
            position = -1
        positions.append(position)
    if padded:
        value, level = padded[0]
        warn(
            f"{value!r} in column {name!r} is not taken for the fitted {level!r}. "
            "If they are the same, read the column as text in both tables."
        )
    return positions


def _number(value: Any) -> Decimal | None:
    """The number that a value is or spells, or None. Long identifiers need more digits than a float has."""
    if isinstance(value, bool | np.bool_):
        return Decimal(int(value))
    is_number = isinstance(value, int | float | np.integer | np.floating | Decimal)
    spells_number = isinstance(value, str) and NUMBER.fullmatch(value)
    if is_number or spells_number:
        return Decimal(label(value))
    return {"true": Decimal(1), "false": Decimal(0)}.get(str(value).lower())
