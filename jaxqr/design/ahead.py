"""Lagged responses several periods ahead, where each draw of a response is the next period's lag."""

import ast
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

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
    """Whether the model has a lagged response that its own draws can supply."""
    parsed = design.parsed
    has_lag = any(each.steps for each in parsed.past_responses)
    is_plain = isinstance(parsed.response.tree, ast.Name)
    can_undo = is_plain or (design.is_measured and len(parsed.response.columns) == 1)
    # A mean of lagged responses would need the periods that are yet to be drawn.
    in_means = any(parsed.reads_response(each.sources) for each in parsed.means)
    return has_lag and can_undo and not in_means


class Step(NamedTuple):
    """One period of a forecast."""

    drawn: np.ndarray
    """The positions of the rows to draw."""
    supplied: dict[str, np.ndarray]
    """The positions of the rows to which those draws give a lag, by the lag's name."""


class Ahead:
    """The paths of a forecast, drawn one period after another.

    The table has the fit's names for its columns, and all the lags that can be looked up.
    """

    def __init__(self, design: Design, frame: pd.DataFrame) -> None:
        assert design.history is not None
        parsed = design.parsed
        (self.response,) = parsed.response.columns
        self.frame = frame if self.response in frame else frame.assign(**{self.response: np.nan})
        self.past = Past(design.history, parsed, design.recipe)
        self.fitted = design.frame
        lags = [each for each in parsed.past_responses if each.steps]
        self.lags = [lag for lag in lags if lag.name in frame and {*lag.keys} <= {*frame}]
        """The lags of the response that the table holds, along with their subject and time."""
        self.sources = {lag.name: self.past.positions_read(lag, self.frame) for lag in self.lags}
        """The position of the row that each row's lag reads, or -1, by the lag's name."""
        self.values: dict[str, np.ndarray] = {}
        """The response and its lags, (draws, rows)."""
        self.is_lost = np.zeros((0, len(frame)), bool)
        """Whether the row's path has reached a value that the formula cannot take, (draws, rows)."""
        self.steps = self._plan(lacking_lags(design, frame))
        self.reached = np.zeros(len(frame), bool)
        """Whether some step draws the row."""
        for step in self.steps:
            self.reached[step.drawn] = True

    def _plan(self, lacking: dict[str, np.ndarray]) -> list[Step]:
        """The order in which to draw the rows. `lacking` says which rows lack each lag that a prediction needs."""
        is_known = {name: self.frame[name].notna().to_numpy(copy=True) for name in (self.response, *self.sources)}
        is_left = np.ones(len(self.frame), bool)
        steps: list[Step] = []
        while True:
            is_ready = is_left.copy()
            for name, is_lacking in lacking.items():
                is_ready &= is_known.get(name, ~is_lacking)
            if not is_ready.any():
                return steps
            is_left &= ~is_ready
            is_known[self.response] |= is_ready
            supplied = {}
            for lag in self.lags:
                has_value = np.all([is_known[name] for name in lag.sources if name in is_known], axis=0)
                source = self.sources[lag.name]
                targets = np.flatnonzero(~is_known[lag.name] & (source >= 0) & has_value[source])
                is_known[lag.name][targets] = True
                supplied[lag.name] = targets
            steps.append(Step(np.flatnonzero(is_ready), supplied))

    def stand_in(self) -> pd.DataFrame:
        """The table with some fitted value for each lag that is yet to be drawn."""
        return self.frame.fillna({name: self._some_fitted(name) for name in self.sources})

    def hold(self, columns: pd.DataFrame) -> None:
        """Give the reached rows these columns, which one period's rows alone would get wrong."""
        padded = columns.set_axis(np.flatnonzero(self.reached)).reindex(range(len(self.frame)))
        self.frame = self.frame.assign(**{name: each.array for name, each in padded.items()})

    def start(self, draws: int) -> None:
        """Begin so many paths, each from the values that the table holds."""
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
        positions, supplied = self.steps[step]
        held = self.values[self.response]
        held[:, positions] = np.where(np.isnan(held[:, positions]), responses, held[:, positions])
        for lag in self.lags:
            targets = supplied[lag.name]
            if not len(targets):
                continue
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
