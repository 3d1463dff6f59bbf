"""Lagged responses several periods ahead, where each draw of a response is the next period's lag."""

import ast
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxqr.design.arrays import Design, Rows
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.new_rows import lacking_lags
from jaxqr.design.panel_terms.past import Past
from jaxqr.errors import InputError
from jaxqr.formula.derived import Derived

Result = TypeVar("Result")


def can_run_ahead(design: Design) -> bool:
    """A mean of lagged responses would need the periods that are yet to be drawn."""
    parsed = design.parsed
    in_means = any(parsed.reads_response(each.sources) for each in parsed.means)
    can_undo = isinstance(parsed.response.tree, ast.Name) or (design.is_measured and len(parsed.response.columns) == 1)
    return any(each.steps for each in parsed.past_responses) and can_undo and not in_means


class Ahead:
    """Of a table that has the fit's names for its columns, and all the lags that can be looked up."""

    def __init__(self, design: Design, frame: pd.DataFrame) -> None:
        assert design.history is not None
        (self.response,) = design.parsed.response.columns
        parsed = design.parsed
        self.frame = frame if self.response in frame else frame.assign(**{self.response: np.nan})
        self.past = Past(design.history, parsed, design.recipe)
        self.fitted = design.frame
        self.lags = [
            each for each in parsed.past_responses if each.steps and each.name in frame and {*each.keys} <= {*frame}
        ]
        self.sources = {each.name: self.past.positions_read(each, self.frame) for each in self.lags}
        self.values: dict[str, np.ndarray] = {}
        """The response and its lags, (draws, rows)."""
        self.is_lost = np.zeros((0, len(frame)), bool)
        """Whether the row's path has reached a value that the formula cannot take, (draws, rows)."""

        known = {name: self.frame[name].notna().to_numpy(copy=True) for name in (self.response, *self.sources)}
        lacking = lacking_lags(design, frame)
        left = np.ones(len(frame), bool)
        self.steps: list[tuple[np.ndarray, dict[str, np.ndarray]]] = []
        """For each period the rows to draw, and then the rows whose lags those supply."""
        while (ready := left & ~np.any([~known.get(name, ~gaps) for name, gaps in lacking.items()], axis=0)).any():
            left = left & ~ready
            known[self.response] = known[self.response] | ready
            filled = {}
            for lag in self.lags:
                has_value = np.all([known[name] for name in lag.sources if name in known], axis=0)
                source = self.sources[lag.name]
                filled[lag.name] = np.flatnonzero(~known[lag.name] & (source >= 0) & has_value[source])
                known[lag.name][filled[lag.name]] = True
            self.steps.append((np.flatnonzero(ready), filled))
        self.reached = ~left

    def stand_in(self) -> pd.DataFrame:
        """The table with some fitted value for each lag that is yet to be drawn."""
        return self.frame.fillna({name: self._some_fitted(name) for name in self.sources})

    def hold(self, columns: pd.DataFrame) -> None:
        """Give the reached rows these columns, which one period's rows alone would get wrong."""
        padded = columns.set_axis(np.flatnonzero(self.reached)).reindex(range(len(self.frame)))
        self.frame = self.frame.assign(**{name: each.array for name, each in padded.items()})

    def start(self, draws: int) -> None:
        self.is_lost = np.zeros((draws, len(self.frame)), bool)
        for name in (self.response, *self.sources):
            kind = float if name == self.response or self.fitted[name].dtype.kind in "iufb" else object
            self.values[name] = np.tile(self.frame[name].to_numpy(kind, na_value=np.nan), (draws, 1))

    def code(self, build: Callable[[pd.DataFrame], Rows], positions: np.ndarray) -> Rows:
        """Build these rows in the first draw, then in the second, and so on. A path is lost where `build` refuses."""
        rows, is_refused = self._attempt(build, positions)
        self.is_lost[:, positions] |= is_refused
        return rows

    def record(self, step: int, responses: np.ndarray) -> None:
        """Take a period's draws, in the column's own units. A response that was observed stays as it is."""
        positions, filled = self.steps[step]
        held = self.values[self.response]
        held[:, positions] = np.where(np.isnan(held[:, positions]), responses, held[:, positions])
        for lag in (each for each in self.lags if len(filled[each.name])):
            targets = filled[lag.name]
            sources = self.sources[lag.name][targets]
            values, is_refused = self._attempt(partial(self._lagged, lag), sources)
            self.values[lag.name][:, targets] = np.asarray(values).reshape(len(held), -1)
            self.is_lost[:, targets] |= is_refused | self.is_lost[:, sources]

    def _attempt(self, work: Callable[[pd.DataFrame], Result], positions: np.ndarray) -> tuple[Result, np.ndarray]:
        """Do `work` on these rows in all draws, with fitted values in place of any drawn ones that it refuses.

        Return its result, and where it refused, (draws, positions).
        """
        draws = len(self.is_lost)
        table = self.frame.iloc[np.tile(positions, draws)].reset_index(drop=True)
        is_drawn = table[list(self.values)].isna()
        table = table.assign(**{name: each[:, positions].ravel() for name, each in self.values.items()})
        is_refused = np.zeros(len(table), bool)
        while True:
            try:
                return work(table), is_refused.reshape(draws, -1)
            except InputError as error:
                is_new = table.index.isin(error.rows) & ~is_refused
                if not is_new.any():
                    raise
            is_refused |= is_new
            for name, held in self.values.items():
                table.loc[is_new & is_drawn[name], name] = held.dtype.type(self._some_fitted(name))

    def _lagged(self, lag: Derived, table: pd.DataFrame) -> pd.Series:
        return Evaluator.as_fitted(table, self.past.recipe).text(lag.value)

    def _some_fitted(self, name: str) -> Any:
        return self.fitted[name].dropna().iloc[0]
