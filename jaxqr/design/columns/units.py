"""Which unit each row belongs to: its level of a grouping factor, its cluster, or its subject."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxqr.design.arrays import Units
from jaxqr.design.columns.levels import factorize, label, match
from jaxqr.errors import InputError
from jaxqr.formula.names import find_column


def fitted_units(frame: pd.DataFrame, identifiers: tuple[str, ...]) -> Units:
    name = ":".join(identifiers)
    parts = [factorize(frame[identifier]) for identifier in identifiers]
    codes, levels = parts[0] if len(parts) == 1 else _combine(parts)
    if len(levels) < 2:
        raise InputError(
            f"{name!r} has a single level, {label(levels[0])}, but grouping needs at least two subjects. "
            "Add subjects, or fit without it."
        )
    return Units(name, levels, codes)


def matched_units(new: pd.DataFrame, fitted: pd.DataFrame, known: Units, identifiers: tuple[str, ...]) -> Units:
    """The units of new rows, in the levels of the `fitted` rows."""
    labels = list(map(str, new.columns))
    headers = [find_column(identifier, labels) for identifier in identifiers]
    for identifier, header in zip(identifiers, headers, strict=True):
        if header is None and identifier in new.index.names:
            raise InputError(f"{identifier!r} is in the index, not a column. Call reset_index() on the new rows.")
    columns = [new.iloc[:, labels.index(header)] for header in headers if header is not None]
    codes = np.full(len(new), -1)
    if len(columns) == len(identifiers) == 1:
        codes = match(columns[0], known.levels)
    elif len(columns) == len(identifiers):
        levels = [factorize(fitted[identifier])[1] for identifier in identifiers]
        parts = np.array([match(*pair) for pair in zip(columns, levels, strict=True)])
        seen = (parts >= 0).all(axis=0)
        pairs, names = _combine(list(zip(parts[:, seen], levels, strict=True)))
        codes[seen] = known.levels.get_indexer(names)[pairs]
    return Units(known.name, known.levels, codes, peers=_peers(columns, len(columns) == len(identifiers), len(new)))


def subject_codes(frame: pd.DataFrame, identifiers: Sequence[str], fitted: pd.DataFrame | None = None) -> np.ndarray:
    """A number for each row's subject, or -1 if it names none. One that `fitted` has keeps its number from there."""
    reference = frame if fitted is None else fitted
    parts = []
    for name in identifiers:
        levels = factorize(reference[name].dropna())[1]
        codes = match(reference[name], levels)
        if fitted is not None:
            known = match(frame[name], levels)
            own = pd.factorize(frame[name])[0]
            codes = np.concatenate([codes, np.where((known < 0) & (own >= 0), len(levels) + own, known)])
        parts.append(codes)
    combined = _combined_codes(parts, sort=False)  # So new rows change no fitted subject's number.
    return np.where(np.min(parts, axis=0) < 0, -1, combined)[len(combined) - len(frame) :]


def _peers(columns: Sequence[pd.Series], complete: bool, rows: int) -> np.ndarray:
    """A row that names no level has no peers."""
    if not complete:
        return np.arange(rows)
    parts = [pd.factorize(column)[0] for column in columns]
    return np.where(np.min(parts, axis=0) < 0, rows + np.arange(rows), _combined_codes(parts, sort=True))


def _combine(parts: Sequence[tuple[np.ndarray, pd.Index]]) -> tuple[np.ndarray, pd.Index]:
    """The combinations that occur, labelled such as "north:7"."""
    combined = _combined_codes([codes for codes, _ in parts], sort=True)
    _, first = np.unique(combined, return_index=True)
    labels = [map(_unmistakable, levels[codes[first]].tolist()) for codes, levels in parts]
    return combined, pd.Index([":".join(each) for each in zip(*labels, strict=True)])


def _combined_codes(parts: Sequence[np.ndarray], sort: bool) -> np.ndarray:
    """A number for each combination of codes, -1 among them: in sorted order, or else as they first appear."""
    combined = np.zeros(len(parts[0]), np.intp)
    for codes in parts:
        combined = pd.factorize(combined * (codes.max(initial=0) + 2) + codes + 1, sort=sort)[0]
    return combined


def _unmistakable(level: object) -> str:
    """Quoted where needed, so that ("a:b", "c") and ("a", "b:c") get different labels."""
    text = label(level)
    return repr(text) if ":" in text or text.startswith(("'", '"')) else text
