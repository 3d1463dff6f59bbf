"""Rubin's rules for tables of estimates, one from each imputation."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from jaxqr.analysis.effect_tables import EffectTable
from jaxqr.analysis.inference.intervals import UNLIMITED
from jaxqr.analysis.inference.rubin import combine
from jaxqr.design.columns import label
from jaxqr.errors import InputError, warn

DEGREES = np.geomspace(0.5, UNLIMITED, 2000)
ROUNDING = 0.001
"""That a p-value may have suffered in print."""


def pool_tables(tables: Sequence[EffectTable], confidence: float) -> pd.DataFrame:
    """In the first table's rows and with its labels. Ratios are pooled as logarithms."""
    first = tables[0]
    aligned = [_aligned(each, first, number) for number, each in enumerate(tables, 1)]
    if all(each.frame[each.estimate].equals(first.frame[first.estimate]) for each in aligned):
        warn("The tables all have the same estimates, so pooling adds nothing. Make each from another imputation.")
    is_ratio = np.any([each.is_ratio for each in aligned], axis=0)
    estimates, errors, degrees, families = np.swapaxes([_parts(each, is_ratio) for each in aligned], 0, 1)

    # An interval that held for a family of comparisons is one for a single comparison at a higher confidence.
    family = families.mean(axis=0)
    found = combine(estimates, errors**2, degrees.mean(axis=0), confidence ** (1 / family))
    p_values = -np.expm1(family * np.log1p(-found["p_value"].clip(max=1 - 1e-16)))
    columns = {
        name: np.where(is_ratio, np.exp(is_ratio * found[name]), found[name]) for name in ("mean", "lower", "upper")
    }
    if "above" in first.frame:  # Chances stay chances.
        columns = {name: np.where(first.is_level, each.clip(0, 1), each) for name, each in columns.items()}
    table = first.frame[first.labels].copy()
    table[first.estimate] = columns["mean"]
    table[first.error] = found["sd"] * np.where(is_ratio, columns["mean"], 1)
    table["lower"] = columns["lower"]
    table["upper"] = columns["upper"]
    table["p_value"] = np.where(first.is_level, np.nan, p_values)
    table["missing_information"] = found["missing_information"]
    table.attrs = {"interval": "Rubin's rules", **first.frame.attrs, "level": confidence, "imputations": len(tables)}
    return table


def _aligned(table: EffectTable, first: EffectTable, number: int) -> EffectTable:
    """With its rows in the order of the first table's."""
    if table.error is None:
        raise InputError(f"Table {number} has no column se or sd, so it cannot be pooled. For ratios, pool summary().")
    if set(table.labels) != set(first.labels):
        raise InputError(
            f"Tables 1 and {number} name their rows by different columns: {first.labels} and {table.labels}."
        )
    wanted, held = (_row_names(each, first.labels) for each in (first, table))
    if wanted == held:
        return table
    if odd := sorted({*wanted} ^ {*held}):
        raise InputError(f"Tables 1 and {number} differ in their rows: only one has {', '.join(odd[0])}.")
    if len({*held}) < len(held) or len(held) != len(wanted):
        raise InputError(f"The rows of table {number} cannot be matched to those of table 1, since some are alike.")
    places = {name: place for place, name in enumerate(held)}
    return table._replace(frame=table.frame.iloc[[places[each] for each in wanted]].reset_index(drop=True))


def _row_names(table: EffectTable, labels: list[str]) -> list[tuple[str, ...]]:
    return [tuple(map(label, row)) for row in table.frame[labels].to_numpy(object)]


def _parts(table: EffectTable, is_ratio: np.ndarray) -> list[np.ndarray]:
    """Each row's estimate, error and degrees of freedom, and how many independent comparisons its interval allows for.

    The last two are read from how many errors the interval spans.
    """
    frame = table.frame
    estimates, errors = frame[[table.estimate, table.error]].to_numpy().T
    if (errors < 0).any():
        raise InputError(f"A table has a negative {table.error}.")
    errors = errors / np.where(is_ratio, estimates, 1)
    estimates = _logged(estimates, is_ratio)
    alone = np.ones(len(frame))
    if "df" in frame or not table.has_intervals:
        return [estimates, errors, np.minimum(frame.get("df", UNLIMITED * alone), UNLIMITED), alone]

    widths = _logged(frame["upper"].to_numpy(), is_ratio) - _logged(frame["lower"].to_numpy(), is_ratio)
    critical = widths / np.maximum(2 * errors, 1e-300)
    confidence = frame.attrs.get("level", 0.95)
    if not frame.attrs.get("simultaneous"):
        by_degrees = special.stdtrit(DEGREES, (1 + confidence) / 2)
        degrees = np.exp(np.interp(-critical, -by_degrees, np.log(DEGREES)))
        if "level" not in frame.attrs and "p_value" in frame:
            _check_plain(frame["p_value"].to_numpy(), np.abs(estimates) / np.maximum(errors, 1e-300), degrees)
        return [estimates, errors, degrees, alone]
    degrees = frame.attrs["df"] * alone
    of_one = np.log1p(-2 * special.stdtr(degrees, -np.maximum(critical, 1e-9)))
    return [estimates, errors, degrees, np.maximum(np.log(confidence) / of_one, 1)]


def _check_plain(p_values: np.ndarray, ratios: np.ndarray, degrees: np.ndarray) -> None:
    """A table that does not say what its intervals are must have p-values that go with single ones at 95%."""
    implied = 2 * special.stdtr(degrees, -ratios)
    if (np.abs(implied - p_values) > ROUNDING + 0.05 * p_values).any():
        raise InputError(
            "A table's intervals are not single ones at 95%, and it does not say what they are. Write it as JSON, or "
            "give its degrees of freedom in a column df."
        )


def _logged(values: np.ndarray, is_ratio: np.ndarray) -> np.ndarray:
    return np.where(is_ratio, np.log(np.where(is_ratio, values, 1)), values)
