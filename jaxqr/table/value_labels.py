"""Value labels, whichever program stored them: as categories, as missing values, and as grounds for a warning."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.errors import JaxqrWarning
from jaxqr.table.options import flag

Labels = Mapping[Any, str]

_USUAL_CODE = re.compile(r"9+|9+[5-8]|7{2,}|8{2,}")
_NO_ANSWER = re.compile(
    r"refus|declin|missing|unknown|n[o'\u2019]t know|no (?:answer|response|data)|\b(?:n/?a|dk)\b"
    r"|not (?:ap|asked|answered|ascertained|available|recorded|stated|reported|done)|inapplicable",
    re.IGNORECASE,
)


class CodesWarning(JaxqrWarning):
    """Given on reading, when it is not yet known how the model uses the column."""


def written(code: Any) -> str:
    return str(code).removesuffix(".0")


def without_missing(column: pd.Series, labels: Labels, missing: Collection[str]) -> pd.Series:
    """`missing` may name a label, and so spare the same number in other columns."""
    codes = [code for code, label in labels.items() if label.strip() in missing]
    return column.mask(column.isin(codes)) if codes else column


def as_categories(column: pd.Series, labels: Labels) -> pd.Series:
    """The labels, in the order of their codes. Codes that share a label stay apart."""
    places, codes = pd.factorize(column, sort=True)
    names = [labels.get(code, "").strip() or written(code) for code in codes.tolist()]
    # Among all the file's labels, so that a level's name does not depend on which rows are there.
    unlabelled = [name for name, code in zip(names, codes.tolist(), strict=True) if not labels.get(code, "").strip()]
    uses = Counter([*map(str.strip, labels.values()), *unlabelled])
    levels = [name if uses[name] == 1 else f"{name} ({written(code)})" for name, code in zip(names, codes, strict=True)]
    return pd.Series(pd.Categorical.from_codes(places, levels), column.index)


def labelled_share(column: pd.Series, labels: Labels) -> float:
    """Of the distinct values. It is 0 for two values, where a slope and a category are the same model."""
    values = pd.Index(column.dropna().unique())
    return float(values.isin(list(labels)).mean()) if len(values) > 2 else 0.0


def doubt_about_codes(name: str, column: pd.Series, labels: Labels) -> str | None:
    """A warning on labelled codes among quantities, such as 99 for "Refused". A labelled end of a scale is none."""
    values = pd.Index(column.dropna().unique())
    is_labelled = values.isin(list(labels))
    plain = values[~is_labelled].to_numpy(float)
    low, high = (plain.min(), plain.max()) if len(plain) > is_labelled.sum() else (-np.inf, np.inf)

    def stands_apart(code: float) -> bool:
        is_outside = code != 0 and (code < 0 <= low or code < low - 1 or code > high + 1)
        is_usual = len(plain) > is_labelled.sum() and _USUAL_CODE.fullmatch(written(code))
        return bool(is_outside or is_usual or _NO_ANSWER.search(labels[code]))

    if not (codes := sorted(filter(stands_apart, values[is_labelled].tolist()))):
        return None
    listed = ", ".join(f"{written(code)} ({labels[code]!r})" for code in codes[:8])
    return (
        f"Column {name!r} has the labelled code{'s' * (len(codes) > 1)} {listed}, read as a number like any other. "
        f"If it marks a missing value, pass {flag('missing', written(codes[0]))}, which holds in every column, "
        f"or its label: {flag('missing', labels[codes[0]].strip())}."
    )
