"""Whole new studies, drawn from a fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.analysis.prediction.forecasts import Simulator
from jaxqr.analysis.prediction.scales import untransformed
from jaxqr.api.asking import ask
from jaxqr.design import Design, Rows
from jaxqr.design.new_rows import has_lags, with_lags
from jaxqr.errors import InputError
from jaxqr.formula.names import find_column
from jaxqr.models.dispatch import Analysis
from jaxqr.support.checks import choice, is_number, whole
from jaxqr.table import as_frame

MOST_VALUES = 2 * 10**8
"""The most responses that one call draws, over all its tables."""


def simulate_studies(
    analysis: Analysis,
    new: Any,
    tables: int,
    shift: Mapping[str, float] | None,
    coefficients: Mapping[str, float] | None,
    seed: int,
) -> list[pd.DataFrame]:
    """Do the work of `Fit.simulate`, which explains the arguments."""
    design = analysis.design
    frame = design.frame[list(design.parsed.underlying(design.frame))] if new is None else as_frame(new)
    tables = whole("tables", tables, 1)
    if tables * len(frame) > MOST_VALUES:
        raise InputError(f"That makes over {MOST_VALUES:,} rows in all. Draw fewer tables at a time, with other seeds.")
    added = _by_position(design, "shift", shift)
    chosen = _by_position(design, "coefficients", coefficients)
    in_both = added.keys() & chosen.keys()
    if in_both:
        raise InputError(f"{design.terms[min(in_both)]} is in both shift and coefficients. Leave it out of one.")

    study = _without_later_responses(design, _with_new_subjects(design, frame))
    asked = ask(design, study, runs_ahead=True)
    # A factor that is a covariate too has kept its labels, so its levels are made new here.
    asked = asked._replace(rows=_all_unseen(asked.rows))
    simulator = analysis.study_simulator(asked.rows, tables, whole("seed", seed, 0))
    drawn = asked.draw(design, _with_other_coefficients(simulator, design, added, chosen))
    responses = untransformed(design, drawn, "response")

    (name,) = design.parsed.response.columns
    header = _header(frame, name) or name
    if not asked.usable.all():
        # The rows that only start a lag keep the responses that they came with.
        original = frame[header].to_numpy(float, na_value=np.nan) if header in frame else np.full(len(frame), np.nan)
        filled = np.tile(original, (tables, 1))
        filled[:, asked.usable] = responses
        responses = filled
    return [_with_column(frame, header, each) for each in responses]


def _by_position(design: Design, argument: str, values: Mapping[str, float] | None) -> dict[int, float]:
    """Check the numbers that an argument gives to some terms, and key them by the terms' positions."""
    if values is None:
        return {}
    if not isinstance(values, Mapping) or not all(map(is_number, values.values())):
        raise InputError(f'{argument} must give coefficients a number each, as in {{"treatment": -0.3}}.')
    by_position = {}
    for name, value in values.items():
        term = choice(f"A term in {argument}", name, design.shown_terms)
        by_position[design.terms.index(term)] = value
    return by_position


def _with_new_subjects(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """Give the subjects labels that the fit has not seen, so that no fitted effect, mean or lag is used."""
    identifiers = set(design.parsed.identifiers)
    for derived in design.parsed.derived:
        identifiers.update(derived.identifiers)
    for name in identifiers - set(design.predictors):
        header = _header(frame, name)
        if header is None:
            continue
        # The new labels are longer than any fitted one, so that none can match.
        longest = max(len(str(each)) for each in design.frame[name].unique()) if name in design.frame else 0
        prefix = "new" + "_" * longest
        codes, _ = pd.factorize(frame[header])
        labels = prefix + pd.Series(codes).astype(str)
        frame = _with_column(frame, header, labels.mask(codes < 0).to_numpy())
    return frame


def _without_later_responses(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """Blank the responses of all rows but those that start a lag. Any other would stand in for one that is drawn."""
    header = _header(frame, design.parsed.response.columns[0])
    if header is None or not design.parsed.past_responses:
        return frame
    has_past = has_lags(design, with_lags(design, frame))
    return _with_column(frame, header, frame[header].mask(has_past).to_numpy())


def _all_unseen(rows: Rows) -> Rows:
    groupings = tuple(replace(each, codes=np.full_like(each.codes, -1)) for each in rows.groupings)
    return replace(rows, groupings=groupings)


def _with_other_coefficients(
    simulator: Simulator, design: Design, added: dict[int, float], chosen: dict[int, float]
) -> Simulator:
    """A simulator in which some coefficients have amounts `added`, and others take `chosen` values.

    Both act through the offset. A chosen coefficient's column is also held at one value, so that it no longer shapes
    the distribution: at zero if a fitted row has that, and otherwise at its mean.
    """
    held = {}
    for position in chosen:
        column = design.fixed[:, position]
        held[position] = 0.0 if (column == 0).any() else column.mean()

    def draw(rows: Rows) -> np.ndarray:
        change = sum(value * rows.fixed[..., position] for position, value in (added | chosen).items())
        offset = rows.offset + change
        fixed = rows.fixed.copy()
        for position, value in held.items():
            fixed[..., position] = value
            offset = offset - simulator.coefficients[position] * value
        return simulator.draw(replace(rows, fixed=fixed, offset=offset))

    return simulator._replace(draw=draw)


def _header(frame: pd.DataFrame, name: str) -> Any:
    """The table's own heading for a column that the formula names, or None."""
    headers = {str(each): each for each in frame.columns}
    return headers.get(find_column(name, list(headers)) or "")


def _with_column(frame: pd.DataFrame, header: Any, values: np.ndarray) -> pd.DataFrame:
    changed = frame.copy()
    changed[header] = values
    return changed
