"""Value labels, whichever program stored them: as categories, as missing values, and as grounds for a warning."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.errors import JaxqrWarning, warn
from jaxqr.table.options import flag
from jaxqr.table.strings import listing

Labels = Mapping[Any, str]

_MOST_WARNINGS = 5
_USUAL_CODE = re.compile(r"9+|9+[5-8]|7{2,}|8{2,}")
_NO_ANSWER = re.compile(
    r"refus|declin|missing|unknown|n[o'\u2019]t know|no (?:answer|response|data)|\b(?:n/?a|dk)\b"
    r"|not (?:ap|asked|answered|ascertained|available|recorded|stated|reported|done)|inapplicable",
    re.IGNORECASE,
)


class CodesWarning(JaxqrWarning):
    """A warning on labelled codes. It is given on reading, when it is not yet known how the model uses the column."""


class AllLabelledWarning(CodesWarning):
    """Every value of a column has a label, but its codes were read."""


def written(code: Any) -> str:
    """A code as a user would write it: 99, and not 99.0."""
    return str(code).removesuffix(".0")


def without_missing(column: pd.Series, labels: Labels, missing: Collection[str]) -> pd.Series:
    """Blank the codes whose labels `missing` names. Naming a label spares the same number in other columns."""
    codes = [code for code, label in labels.items() if label.strip() in missing]
    return column.mask(column.isin(codes)) if codes else column


def as_categories(column: pd.Series, labels: Labels) -> pd.Series:
    """The column as a category of its labels, in the order of their codes. Codes that share a label stay apart."""
    places, codes = pd.factorize(column, sort=True)
    names = {code: label.strip() for code, label in labels.items()}
    names |= {code: written(code) for code in codes if not names.get(code)}
    # All the file's labels are counted, so that a level's name does not depend on which rows are there.
    uses = Counter(names.values())
    levels = [names[code] if uses[names[code]] == 1 else f"{names[code]} ({written(code)})" for code in codes]
    return pd.Series(pd.Categorical.from_codes(places, levels), column.index)


def labelled_share(column: pd.Series, labels: Labels) -> float:
    """The share of distinct values that have a label. It is 0 for two values, where a slope and a category agree."""
    values = pd.Index(column.dropna().unique())
    return float(values.isin(list(labels)).mean()) if len(values) > 2 else 0.0


def doubt_about_codes(name: str, column: pd.Series, labels: Labels) -> str | None:
    """A warning on labelled codes among quantities, such as 99 for "Refused". A labelled end of a scale is none."""
    values = pd.Index(column.dropna().unique())
    is_labelled = values.isin(list(labels))
    plain = values[~is_labelled].to_numpy(float)
    is_mostly_plain = len(plain) > is_labelled.sum()
    low = plain.min() if is_mostly_plain else -np.inf
    high = plain.max() if is_mostly_plain else np.inf

    def stands_apart(code: float) -> bool:
        is_outside = code != 0 and (code < 0 <= low or code < low - 1 or code > high + 1)
        is_usual = is_mostly_plain and _USUAL_CODE.fullmatch(written(code))
        return bool(is_outside or is_usual or _NO_ANSWER.search(labels[code]))

    codes = sorted(filter(stands_apart, values[is_labelled].tolist()))
    if not codes:
        return None
    noun = "codes" if len(codes) > 1 else "code"
    listed = ", ".join(f"{written(code)} ({labels[code]!r})" for code in codes[:8])
    return (
        f"Column {name!r} has the labelled {noun} {listed}, read as a number like any other. "
        f"If it marks a missing value, pass {flag('missing', written(codes[0]))}, which holds in every column, "
        f"or its label: {flag('missing', labels[codes[0]].strip())}."
    )


def warn_of_codes(columns: Mapping[str, pd.Series], labelled: Mapping[str, Labels]) -> None:
    coded = [name for name, labels in labelled.items() if labelled_share(columns[name], labels) == 1]
    if coded:
        warn(
            f"Every value of {listing(coded)} has a label, but the numeric codes were read. "
            f"To use the labels as categories, pass {flag('text', coded[0])}.",
            category=AllLabelledWarning,
        )
    others = [name for name in labelled if name not in coded]
    found = [doubt_about_codes(name, columns[name], labelled[name]) for name in others]
    doubts = [doubt for doubt in found if doubt]
    # A survey may have hundreds of such columns. A fit warns of each one that it uses.
    warn(*doubts[:_MOST_WARNINGS], category=CodesWarning)
