"""Lagged responses several periods ahead, where each draw of a response is the next period's lag."""

import ast
import copy

import numpy as np
import pandas as pd

from jaxqr.design.arrays import Design
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.new_rows import lacking_lags
from jaxqr.design.panel_terms.past import Past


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
        (self.response,), parsed = design.parsed.response.columns, design.parsed
        self.frame = frame if self.response in frame else frame.assign(**{self.response: np.nan})
        self.past, self.fitted = Past(design.history, parsed, design.recipe), design.frame
        self.lags = [
            each for each in parsed.past_responses if each.steps and each.name in frame and {*each.keys} <= {*frame}
        ]
        self.sources = {each.name: self.past.positions_read(each, self.frame) for each in self.lags}
        self.values: dict[str, np.ndarray] = {}
        """The response and its lags, (draws, rows)."""

        known = {name: self.frame[name].notna().to_numpy(copy=True) for name in (self.response, *self.sources)}
        lacking, left = lacking_lags(design, frame), np.ones(len(frame), bool)
        self.steps: list[tuple[np.ndarray, dict[str, np.ndarray]]] = []
        """For each period the rows to draw, and then the rows whose lags those supply."""
        while (ready := left & ~np.any([~known.get(name, ~gaps) for name, gaps in lacking.items()], axis=0)).any():
            left, known[self.response], filled = left & ~ready, known[self.response] | ready, {}
            for lag in self.lags:
                has_value, source = (
                    np.all([known[name] for name in lag.sources if name in known], axis=0),
                    self.sources[lag.name],
                )
                filled[lag.name] = np.flatnonzero(~known[lag.name] & (source >= 0) & has_value[source])
                known[lag.name][filled[lag.name]] = True
            self.steps.append((np.flatnonzero(ready), filled))
        self.reached = ~left

    def stand_in(self) -> pd.DataFrame:
        """The table with some fitted value for each lag that is yet to be drawn."""
        return self.frame.fillna({name: self.fitted[name].dropna().iloc[0] for name in self.sources})

    def hold(self, columns: pd.DataFrame) -> None:
        """Give the reached rows these columns, which one period's rows alone would get wrong."""
        padded = columns.set_axis(np.flatnonzero(self.reached)).reindex(range(len(self.frame)))
        self.frame = self.frame.assign(**{name: each.array for name, each in padded.items()})

    def start(self, draws: int) -> None:
        for name in (self.response, *self.sources):
            kind = float if name == self.response or self.fitted[name].dtype.kind in "iufb" else object
            self.values[name] = np.tile(self.frame[name].to_numpy(kind, na_value=np.nan), (draws, 1))

    def table(self, positions: np.ndarray) -> pd.DataFrame:
        """These rows in the first draw, then in the second, and so on."""
        tiled = self.frame.iloc[np.tile(positions, len(self.values[self.response]))]
        return tiled.assign(**{name: each[:, positions].ravel() for name, each in self.values.items()})

    def record(self, step: int, responses: np.ndarray) -> None:
        """Take a period's draws, in the column's own units. A response that was observed stays as it is."""
        (positions, filled), held = self.steps[step], self.values[self.response]
        held[:, positions] = np.where(np.isnan(held[:, positions]), responses, held[:, positions])
        for lag in (each for each in self.lags if len(filled[each.name])):
            read = self.table(self.sources[lag.name][filled[lag.name]])
            values = Evaluator(read, copy.deepcopy(self.past.recipe), fitting=False).text(lag.value)
            self.values[lag.name][:, filled[lag.name]] = np.asarray(values).reshape(len(held), -1)
