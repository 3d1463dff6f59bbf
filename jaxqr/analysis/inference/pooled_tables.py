"""Rubin's rules for tables of estimates, one from each imputation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxqr.analysis.effect_tables import EffectTable
from jaxqr.analysis.inference.intervals import UNLIMITED
from jaxqr.analysis.inference.rubin import combine
from jaxqr.design.columns import label
from jaxqr.errors import InputError, warn

DEGREES = np.geomspace(0.5, UNLIMITED, 2000)
"""The grid on which degrees of freedom are read off from a critical value."""
ROUNDING = 0.001
"""How far a p-value may have been rounded in print."""


class _Parts(NamedTuple):
    """What Rubin's rules need of each row of one table. A ratio is held as its logarithm."""

    estimates: np.ndarray
    errors: np.ndarray
    degrees: np.ndarray
    comparisons: np.ndarray
    """How many independent comparisons the row's interval allows for."""


def pool_tables(tables: Sequence[EffectTable], confidence: float) -> pd.DataFrame:
    """Pool the tables into one with the first table's rows and labels. Ratios are pooled as logarithms."""
    first = tables[0]
    aligned = [_aligned(each, first, number) for number, each in enumerate(tables, 1)]
    if all(each.frame[each.estimate].equals(first.frame[first.estimate]) for each in aligned):
        warn("The tables all have the same estimates, so pooling adds nothing. Make each from another imputation.")
    is_ratio = np.any([each.is_ratio for each in aligned], axis=0)
    parts = [_parts(each, is_ratio) for each in aligned]
    estimates = np.array([each.estimates for each in parts])
    variances = np.array([each.errors for each in parts]) ** 2
    degrees = np.mean([each.degrees for each in parts], axis=0)
    comparisons = np.mean([each.comparisons for each in parts], axis=0)

    # An interval that held for a family of comparisons is one for a single comparison at a higher confidence.
    pooled = combine(estimates, variances, degrees, confidence ** (1 / comparisons))
    single_p = pooled["p_value"].clip(max=1 - 1e-16)
    p_values = -np.expm1(comparisons * np.log1p(-single_p))  # Sidak's 1 - (1 - p)^comparisons.
    columns = {name: _unlogged(pooled[name], is_ratio) for name in ("mean", "lower", "upper")}
    if "above" in first.frame:  # Chances stay chances.
        columns = {name: np.where(first.is_one_arm, each.clip(0, 1), each) for name, each in columns.items()}
    table = first.frame[first.labels].copy()
    table[first.estimate] = columns["mean"]
    table[first.error] = pooled["sd"] * np.where(is_ratio, columns["mean"], 1)
    table["lower"] = columns["lower"]
    table["upper"] = columns["upper"]
    table["p_value"] = np.where(first.is_one_arm, np.nan, p_values)
    table["missing_information"] = pooled["missing_information"]
    table.attrs = {"interval": "Rubin's rules", **first.frame.attrs, "level": confidence, "imputations": len(tables)}
    return table


def _aligned(table: EffectTable, first: EffectTable, number: int) -> EffectTable:
    """Put a table's rows in the order of the first table's. Its `number` is for the errors."""
    if table.error is None:
        raise InputError(f"Table {number} has no column se or sd, so it cannot be pooled. For ratios, pool summary().")
    if set(table.labels) != set(first.labels):
        raise InputError(
            f"Tables 1 and {number} name their rows by different columns: {first.labels} and {table.labels}."
        )
    wanted = _row_names(first, first.labels)
    held = _row_names(table, first.labels)
    if wanted == held:
        return table
    unmatched = set(wanted) ^ set(held)
    if unmatched:
        raise InputError(f"Tables 1 and {number} differ in their rows: only one has {', '.join(min(unmatched))}.")
    if len(set(held)) < len(held) or len(held) != len(wanted):
        raise InputError(f"The rows of table {number} cannot be matched to those of table 1, since some are alike.")
    places = {name: place for place, name in enumerate(held)}
    order = [places[each] for each in wanted]
    return table._replace(frame=table.frame.iloc[order].reset_index(drop=True))


def _row_names(table: EffectTable, labels: list[str]) -> list[tuple[str, ...]]:
    return [tuple(map(label, row)) for row in table.frame[labels].to_numpy(object)]


def _parts(table: EffectTable, is_ratio: np.ndarray) -> _Parts:
    """Read a table. How many errors an interval spans tells its degrees of freedom, or its number of comparisons."""
    frame = table.frame
    estimates, errors = frame[[table.estimate, table.error]].to_numpy().T
    if (errors < 0).any():
        raise InputError(f"A table has a negative {table.error}.")
    errors = errors / np.where(is_ratio, estimates, 1)
    estimates = _logged(estimates, is_ratio)
    ones = np.ones(len(frame))
    if "df" in frame:
        return _Parts(estimates, errors, np.minimum(frame["df"].to_numpy(), UNLIMITED), comparisons=ones)
    if not table.has_intervals:
        return _Parts(estimates, errors, UNLIMITED * ones, comparisons=ones)

    widths = _logged(frame["upper"].to_numpy(), is_ratio) - _logged(frame["lower"].to_numpy(), is_ratio)
    critical = widths / np.maximum(2 * errors, 1e-300)
    confidence = frame.attrs.get("level", 0.95)
    if frame.attrs.get("simultaneous"):
        degrees = frame.attrs["df"] * ones
        log_single_confidence = np.log1p(-2 * special.stdtr(degrees, -np.maximum(critical, 1e-9)))
        return _Parts(estimates, errors, degrees, np.maximum(np.log(confidence) / log_single_confidence, 1))

    critical_by_degrees = special.stdtrit(DEGREES, (1 + confidence) / 2)
    degrees = np.exp(np.interp(-critical, -critical_by_degrees, np.log(DEGREES)))
    if "level" not in frame.attrs and "p_value" in frame:
        t = np.abs(estimates) / np.maximum(errors, 1e-300)
        _check_plain(frame["p_value"].to_numpy(), t, degrees)
    return _Parts(estimates, errors, degrees, comparisons=ones)


def _check_plain(p_values: np.ndarray, t: np.ndarray, degrees: np.ndarray) -> None:
    """A table that does not say what its intervals are must have p-values that go with single ones at 95%."""
    implied = 2 * special.stdtr(degrees, -t)
    if (np.abs(implied - p_values) > ROUNDING + 0.05 * p_values).any():
        raise InputError(
            "A table's intervals are not single ones at 95%, and it does not say what they are. Write it as JSON, or "
            "give its degrees of freedom in a column df."
        )


def _logged(values: np.ndarray, is_ratio: np.ndarray) -> np.ndarray:
    return np.where(is_ratio, np.log(np.where(is_ratio, values, 1)), values)


def _unlogged(values: np.ndarray, is_ratio: np.ndarray) -> np.ndarray:
    return np.where(is_ratio, np.exp(np.where(is_ratio, values, 0)), values)
