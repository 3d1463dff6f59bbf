"""The levels of categories and grouping factors: their order, their labels, and matching them in new rows."""

import re
from collections import defaultdict
from datetime import datetime
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.errors import InputError, warn
from jaxqr.formula.names import listing

NUMBER = re.compile(r"\s*[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?\s*")
PADDED = re.compile(r"\s*0[0-9]+\s*")
_NOT_TEXT = re.compile(r"[\x00\ud800-\udfff]")


def factorize(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each row's code and the levels in use: a categorical's own order, or else sorted, numbers by their value.

    Missing values make one more level, the last.
    """
    if column.hasnans:
        present = column.notna().to_numpy()
        known, levels = factorize(column[present])
        codes = np.full(len(column), len(levels))
        codes[present] = known
        return codes, pd.Index([*levels, np.nan], dtype=object)
    codes, levels = _distinct(column, sort=column.dtype != object)
    if levels.inferred_type == "string" and _NOT_TEXT.search("".join(levels.tolist())):  # No saved fit could hold it.
        level = next(filter(_NOT_TEXT.search, levels))
        raise InputError(f"Column {column.name!r} holds {level!r}, with a character that is not text. Remove it.")
    if isinstance(column.dtype, pd.CategoricalDtype) or not pd.api.types.is_string_dtype(column.dtype):
        return codes, levels
    labels = pd.Index([label(level) for level in levels.tolist()], dtype=object)
    if labels.has_duplicates:
        twins = levels[labels == labels[labels.duplicated()][0]]
        raise InputError(f"Column {column.name!r} is ambiguous: it holds {listing(twins)}. Give its values one type.")
    order = labels.argsort()
    if all(map(NUMBER.fullmatch, labels)):
        order = order[np.argsort(labels[order].astype(float).to_numpy(), kind="stable")]
    return np.argsort(order)[codes], levels[order]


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
    return np.append(positions, -1).astype(np.intp)[codes]


def _distinct(column: pd.Series, sort: bool) -> tuple[np.ndarray, pd.Index]:
    try:
        codes, levels = pd.factorize(column, sort=sort)
    except (TypeError, NotImplementedError):
        raise InputError(f"Column {column.name!r} must hold one number, word or date in each row.") from None
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.categories[levels.codes]
    return codes, levels


def _match_across_types(name: str, values: list[Any], levels: list[Any]) -> list[int]:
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
        equal = [position for position in by_number[number] if not (is_text and isinstance(levels[position], str))]
        if len(equal) > 1:
            raise InputError(
                f"{value!r} in column {name!r} is ambiguous: it could be {listing(levels[each] for each in equal)}. "
                "Read the column as text."
            )
        if equal and PADDED.fullmatch(str(value if is_text else levels[equal[0]])):
            padded.append((value, levels[equal.pop()]))
        positions.append(equal[0] if equal else -1)
    if padded:
        warn(
            f"{padded[0][0]!r} in column {name!r} is not taken for the fitted {padded[0][1]!r}. "
            "If they are the same, read the column as text in both tables."
        )
    return positions


def _number(value: Any) -> Decimal | None:
    """Exact, because long identifiers differ past a float's digits."""
    if isinstance(value, bool | np.bool_):
        return Decimal(int(value))
    if isinstance(value, int | float | np.integer | np.floating | Decimal) or (
        isinstance(value, str) and NUMBER.fullmatch(value)
    ):
        return Decimal(label(value))
    return {"true": Decimal(1), "false": Decimal(0)}.get(str(value).lower())
