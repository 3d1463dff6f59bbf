"""Predictive draws that run several periods ahead."""

import ast
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxqr.analysis.prediction.scales import check_countable, untransformed
from jaxqr.design import Design, Rows, build_rows
from jaxqr.design.ahead import Ahead
from jaxqr.design.observed import map_covariates, take
from jaxqr.errors import InputError, NotFiniteWarning, warn
from jaxqr.formula.names import quoted
from jaxqr.support.checks import LARGEST_LINEAR


class Simulator(NamedTuple):
    """A model's predictive draws for some rows, which it may be given a few at a time."""

    draws: int
    draw: Callable[[Rows], np.ndarray]
    """Draw responses, (draws, rows). The rows' `fixed`, `offset` and random columns may have a first axis of draws."""
    coefficients: np.ndarray
    """Typical coefficients in the user's units, by which to tell that a path has run away."""

    def linear(self, rows: Rows) -> np.ndarray:
        return rows.offset + rows.fixed @ self.coefficients


def run_ahead(design: Design, ahead: Ahead, rows: Rows, simulator: Simulator) -> np.ndarray:
    """Draw the `rows` that `ahead` reaches, as (draws, rows). In a draw, each response feeds the next period's lag.

    A path that reaches a value which the formula cannot take is NaN from there on, with a warning.
    """
    if not design.is_measured:  # The user's own rows, before any lag is simulated.
        check_countable(simulator.linear(rows), rows.index)
    ahead.start(simulator.draws)
    places = np.cumsum(ahead.reached) - 1
    parts = []
    positions_by_step = [positions for positions, _ in ahead.steps]
    for step, positions in enumerate(positions_by_step):
        try:
            tiled = ahead.code(partial(_coded, design, simulator), positions)
            of_step = take(rows, places[positions])
            parts.append(simulator.draw(_by_draw(of_step, tiled)))
            if step + 1 < len(ahead.steps):
                ahead.record(step, untransformed(design, parts[-1], "response"))
        except InputError as error:
            raise InputError(f"{_out_of_range(design, ahead)}. {_advice(design, ahead)}") from error
    in_table_order = np.argsort(np.concatenate(positions_by_step))
    drawn = np.hstack(parts)[:, in_table_order]
    is_lost = ahead.is_lost[:, ahead.reached]
    if not is_lost.any():
        return drawn
    lost = is_lost.sum(axis=0)
    warn(
        f"{_out_of_range(design, ahead)}, so some paths are NaN from there on: up to {lost.max():,} of a row's "
        f"{simulator.draws:,} draws, in {np.count_nonzero(lost):,} of the {len(lost):,} rows. The draws that are left "
        f"lack those extremes. {_advice(design, ahead)}",
        category=NotFiniteWarning,
    )
    return np.where(is_lost, np.nan, drawn)


def _coded(design: Design, simulator: Simulator, table: pd.DataFrame) -> Rows:
    rows = build_rows(design, table)
    has_run_away = simulator.linear(rows) > LARGEST_LINEAR
    if has_run_away.any() and not design.is_measured:
        raise InputError("A simulated count overflows.", rows=table.index[has_run_away])
    return rows


def _by_draw(rows: Rows, tiled: Rows) -> Rows:
    """Give `rows` the covariates of `tiled`, which repeats them for each draw, with the draws as a first axis."""
    found = map_covariates(tiled, lambda each: each.reshape(-1, len(rows.index), *each.shape[1:]))
    pairs = zip(rows.groupings, found.groupings, strict=True)
    groupings = tuple(replace(own, columns=drawn.columns) for own, drawn in pairs)
    return replace(rows, fixed=found.fixed, offset=found.offset, groupings=groupings)


def _out_of_range(design: Design, ahead: Ahead) -> str:
    lags = " or ".join(each.name for each in ahead.lags)
    runaway = "" if design.is_measured else ", or so large that the next count overflows"
    return f"Some simulated values of {lags} are outside what the formula's terms can take{runaway}"


def _advice(design: Design, ahead: Ahead) -> str:
    """Name the term that puts the lag on the scale of the linear predictor."""
    column = quoted(ahead.response)
    first = ahead.lags[0]
    assert first.time is not None
    subject = ":".join(map(quoted, first.identifiers))
    lag = f"lag({column}, {subject}, {ast.unparse(first.time)})"
    if design.is_measured:
        return (
            f"Give the lag the same transformation as the response, as in {column} ~ {lag} or, if it is positive, "
            f"log({column}) ~ log({lag})."
        )
    return f"The lag is safest as log1p({lag}), in no other term."
