"""Predictive draws that run several periods ahead."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxqr.analysis.prediction.scales import untransformed
from jaxqr.design import Design, Rows, build_rows
from jaxqr.design.ahead import Ahead
from jaxqr.design.observed import take


class Simulator(NamedTuple):
    """A model's predictive draws for some rows, which it may be given a few at a time."""

    draws: int
    draw: Callable[[Rows], np.ndarray]
    """(draws, rows). The rows' `fixed`, `offset` and effects' `columns` may have the draws as a first axis too."""


def run_ahead(design: Design, ahead: Ahead, rows: Rows, simulator: Simulator) -> np.ndarray:
    """(draws, rows), for the `rows` that `ahead` reaches. Within a draw, each response feeds the next period's lag."""
    ahead.start(simulator.draws)
    places, parts = np.cumsum(ahead.reached) - 1, []
    for step, (positions, _) in enumerate(ahead.steps):
        own, tiled = take(rows, places[positions]), build_rows(design, ahead.table(positions))
        fixed, offset, *columns = (
            each.reshape(simulator.draws, len(positions), *each.shape[1:])
            for each in (tiled.fixed, tiled.offset, *(grouping.columns for grouping in tiled.groupings))
        )
        groupings = tuple(replace(each, columns=drawn) for each, drawn in zip(own.groupings, columns, strict=True))
        parts.append(simulator.draw(replace(own, fixed=fixed, offset=offset, groupings=groupings)))
        if step + 1 < len(ahead.steps):
            ahead.record(step, untransformed(design, parts[-1], "response"))
    return np.hstack(parts)[:, np.argsort(np.concatenate([positions for positions, _ in ahead.steps]))]
