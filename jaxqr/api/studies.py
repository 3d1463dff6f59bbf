"""Whole new studies, drawn from a fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.analysis.prediction.forecasts import Simulator, run_ahead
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
"""Responses in all tables."""


def simulate_studies(
    analysis: Analysis,
    new: Any,
    tables: int,
    shift: Mapping[str, float] | None,
    coefficients: Mapping[str, float] | None,
    seed: int,
) -> list[pd.DataFrame]:
    design = analysis.design
    frame = design.frame[list(design.parsed.underlying(design.frame))] if new is None else as_frame(new)
    tables = whole("tables", tables, 1)
    if tables * len(frame) > MOST_VALUES:
        raise InputError(f"That makes over {MOST_VALUES:,} rows in all. Draw fewer tables at a time, with other seeds.")
    added = _by_column(design, "shift", shift)
    chosen = _by_column(design, "coefficients", coefficients)
    if both := sorted(added.keys() & chosen.keys()):
        raise InputError(f"{design.terms[both[0]]} is in both shift and coefficients. Leave it out of one.")

    asked = ask(design, _without_later_responses(design, _with_new_subjects(design, frame)), runs_ahead=True)
    # A factor that is a covariate too has kept its labels.
    rows = replace(
        asked.rows, groupings=tuple(replace(each, codes=0 * each.codes - 1) for each in asked.rows.groupings)
    )
    simulator = _moved(analysis.study_simulator(rows, tables, whole("seed", seed, 0)), design, added, chosen)
    drawn = simulator.draw(rows) if asked.ahead is None else run_ahead(design, asked.ahead, rows, simulator)
    responses = untransformed(design, drawn, "response")

    (name,) = design.parsed.response.columns
    header = _header(frame, name) or name
    if asked.usable.all():
        return [_with_column(frame, header, each) for each in responses]
    # The rows that only start a lag keep the responses that they came with.
    given = frame[header].to_numpy(float, na_value=np.nan) if header in frame else np.full(len(frame), np.nan)
    filled = np.tile(given, (tables, 1))
    filled[:, asked.usable] = responses
    return [_with_column(frame, header, each) for each in filled]


def _by_column(design: Design, argument: str, values: Mapping[str, float] | None) -> dict[int, float]:
    values = {} if values is None else values
    if not isinstance(values, Mapping) or not all(map(is_number, values.values())):
        raise InputError(f'{argument} must give coefficients a number each, as in {{"treatment": -0.3}}.')
    names = (choice(f"A term in {argument}", each, design.shown_terms) for each in values)
    return {design.terms.index(name): value for name, value in zip(names, values.values(), strict=True)}


def _with_new_subjects(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """With labels that the fit has not seen, so that no effect, mean or lag of a fitted subject is used."""
    parsed = design.parsed
    names = {*parsed.identifiers, *(name for each in parsed.derived for name in each.identifiers)}
    for name in names - {*design.predictors}:
        if (header := _header(frame, name)) is not None:
            longest = max(len(str(each)) for each in design.frame[name].unique()) if name in design.frame else 0
            codes = pd.Series(pd.factorize(frame[header])[0], frame.index)
            frame = _with_column(frame, header, ("new" + "_" * longest + codes.astype(str)).mask(codes < 0).to_numpy())
    return frame


def _without_later_responses(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """Only the rows that start a lag keep theirs. Any other would stand in for the response that is drawn."""
    header = _header(frame, design.parsed.response.columns[0])
    if header is None or not design.parsed.past_responses:
        return frame
    has_past = has_lags(design, with_lags(design, frame))
    return _with_column(frame, header, frame[header].mask(has_past).to_numpy())


def _moved(simulator: Simulator, design: Design, added: dict[int, float], chosen: dict[int, float]) -> Simulator:
    """A chosen coefficient's column is held still, so that it no longer shapes the distribution either."""
    held = {at: 0.0 if (design.fixed[:, at] == 0).any() else design.fixed[:, at].mean() for at in chosen}

    def draw(rows: Rows) -> np.ndarray:
        fixed = rows.fixed.copy()
        offset = rows.offset + sum(value * rows.fixed[..., at] for at, value in (added | chosen).items())
        for at, value in held.items():
            fixed[..., at] = value
            offset = offset - simulator.coefficients[at] * value
        return simulator.draw(replace(rows, fixed=fixed, offset=offset))

    return simulator._replace(draw=draw)


def _header(frame: pd.DataFrame, name: str) -> Any:
    headers = {str(each): each for each in frame.columns}
    return headers.get(find_column(name, list(headers)) or "")


def _with_column(frame: pd.DataFrame, header: Any, values: np.ndarray) -> pd.DataFrame:
    changed = frame.copy()
    changed[header] = values
    return changed
