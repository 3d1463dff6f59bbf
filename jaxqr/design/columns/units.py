"""Which unit each row belongs to: its level of a grouping factor, its cluster, or its subject."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxqr.design.arrays import Units
from jaxqr.design.columns.levels import Factorized, factorize, label, match
from jaxqr.errors import InputError
from jaxqr.formula.names import find_column


def fitted_units(frame: pd.DataFrame, identifiers: tuple[str, ...]) -> Units:
    """The units that one column, or the combinations of several, make of the fitted rows."""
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
    if len(columns) < len(identifiers):  # No row names a level, so each is alone in one that the fit never saw.
        return Units(known.name, known.levels, codes, peers=np.arange(len(new)))

    if len(columns) == 1:
        codes = match(columns[0], known.levels)
    else:
        parts = []
        for column, identifier in zip(columns, identifiers, strict=True):
            levels = factorize(fitted[identifier]).levels
            parts.append(Factorized(match(column, levels), levels))
        is_seen = np.all([part.codes >= 0 for part in parts], axis=0)
        combined = _combine([Factorized(part.codes[is_seen], part.levels) for part in parts])
        codes[is_seen] = known.levels.get_indexer(combined.levels)[combined.codes]
    return Units(known.name, known.levels, codes, peers=_peers(columns))


def subject_codes(frame: pd.DataFrame, identifiers: Sequence[str], fitted: pd.DataFrame | None = None) -> np.ndarray:
    """A number for each row's subject, or -1 if it names none. One that `fitted` has keeps its number from there."""
    reference = frame if fitted is None else fitted
    parts = []
    for name in identifiers:
        levels = factorize(reference[name].dropna()).levels
        codes = match(reference[name], levels)
        if fitted is not None:
            known = match(frame[name], levels)
            own, _ = pd.factorize(frame[name])
            is_new = (known < 0) & (own >= 0)
            codes = np.concatenate([codes, np.where(is_new, len(levels) + own, known)])
        parts.append(codes)
    combined = _combined_codes(parts, sort=False)  # So new rows change no fitted subject's number.
    names_none = np.min(parts, axis=0) < 0
    own_rows = slice(len(combined) - len(frame), None)  # Any fitted rows come first.
    return np.where(names_none, -1, combined)[own_rows]


def _peers(columns: Sequence[pd.Series]) -> np.ndarray:
    """Numbers that two rows share if they agree in all the columns. A row that names no level has no peers."""
    parts = [pd.factorize(column)[0] for column in columns]
    names_none = np.min(parts, axis=0) < 0
    rows = len(names_none)
    return np.where(names_none, rows + np.arange(rows), _combined_codes(parts, sort=True))


def _combine(parts: Sequence[Factorized]) -> Factorized:
    """The combinations that occur, labelled such as "north:7"."""
    combined = _combined_codes([part.codes for part in parts], sort=True)
    _, first_rows = np.unique(combined, return_index=True)
    labels = [map(_unmistakable, part.levels[part.codes[first_rows]].tolist()) for part in parts]
    return Factorized(combined, pd.Index([":".join(each) for each in zip(*labels, strict=True)]))


def _combined_codes(parts: Sequence[np.ndarray], sort: bool) -> np.ndarray:
    """A number for each combination of codes, -1 among them: in sorted order, or else as they first appear."""
    combined = np.zeros(len(parts[0]), np.intp)
    for codes in parts:
        base = codes.max(initial=0) + 2  # This many codes run from -1 to the greatest.
        combined, _ = pd.factorize(combined * base + codes + 1, sort=sort)
    return combined


def _unmistakable(level: object) -> str:
    """A level's label, quoted where needed so that ("a:b", "c") and ("a", "b:c") get different labels."""
    text = label(level)
    return repr(text) if ":" in text or text.startswith(("'", '"')) else text
