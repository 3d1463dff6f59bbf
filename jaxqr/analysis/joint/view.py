"""A joint fit's `FitView`, and the rest of what `Fit` asks of it."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.analysis import text
from jaxqr.analysis.diagnostics.chain_notes import convergence_notes
from jaxqr.analysis.diagnostics.convergence import diagnostics
from jaxqr.analysis.inference.anova import anova
from jaxqr.analysis.inference.bands import with_bands
from jaxqr.analysis.inference.uncertainty import INTERVALS
from jaxqr.analysis.joint import marginal, notes, probabilities, quantiles, tables
from jaxqr.analysis.joint.mixing import Mixer
from jaxqr.analysis.joint.sandwich import JointIntervals
from jaxqr.analysis.prediction.marginal import marginal_effects
from jaxqr.analysis.prediction.quantiles import quantile_table
from jaxqr.checks import choice
from jaxqr.design import Design, Rows
from jaxqr.errors import InputError, warn
from jaxqr.posterior.joint_record import JointPosterior
from jaxqr.posterior.parameters import Parameter, joint_parameters


class JointAnalysis:
    """It keeps what is costly to work out again."""

    def __init__(self, posterior: JointPosterior) -> None:
        self.posterior = posterior

    @property
    def design(self) -> Design:
        return self.posterior.design

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self.posterior.quantiles

    @property
    def facts(self) -> dict[str, str]:
        return text.joint_facts(self.posterior)

    @property
    def parameters(self) -> list[Parameter]:
        return joint_parameters(self.posterior)

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        return diagnostics(self.quantiles, self.parameters)

    @property
    def sampling_notes(self) -> list[str]:
        return list(convergence_notes(self.design, self.posterior.settings, self.parameters, self.diagnostics))

    @cached_property
    def notes(self) -> list[str]:
        return notes.notes(self._intervals, self._mixer, self.diagnostics)

    @property
    def table(self) -> pd.DataFrame:
        return tables.summarise(self._intervals, self.diagnostics, 0.95)

    @cached_property
    def probability_integrals(self) -> np.ndarray:
        return probabilities.probability_integrals(self._mixer)

    def uncertainty(self, interval: str) -> JointIntervals:
        """Warns if the interval is not the one asked for."""
        if choice("interval", interval, INTERVALS) == "posterior":
            raise InputError(
                'A joint fit has no posterior intervals: its draws are no posterior. Use interval="robust".'
            )
        warn(*notes.fallback_notes(self._intervals))
        return self._intervals

    def summary(self, level: float, interval: str, simultaneous: bool = False) -> pd.DataFrame:
        intervals = self.uncertainty(interval)
        table = tables.summarise(intervals, self.diagnostics, level)
        warn(*self.sampling_notes)
        return with_bands(table, intervals, simultaneous)

    def anova(self) -> pd.DataFrame:
        table = anova(self.uncertainty("robust").for_tests())
        warn(*self.sampling_notes)
        return table

    def predict(self, rows: Rows, scale: str, unseen: str) -> pd.DataFrame:
        return quantile_table(quantiles.linear_quantiles(self._mixer, rows, unseen), self.quantiles, scale, rows.index)

    def predict_interval(self, rows: Rows, scale: str, unseen: str, level: float, interval: str) -> pd.DataFrame:
        return quantiles.predict_interval(self._mixer, self.uncertainty(interval), rows, scale, unseen, level)

    def cdf(self, counts: Any, rows: Rows, unseen: str) -> pd.DataFrame:
        return probabilities.cdf(self._mixer, counts, rows, unseen)

    def log_scores(self, counts: np.ndarray, rows: Rows) -> np.ndarray:
        return probabilities.log_scores(self._mixer, counts, rows)

    def predictive_draws(self, quantile: float | None, rows: Rows, seed: int) -> np.ndarray:
        """(draws, rows). All levels have the one distribution."""
        if quantile is not None:
            self.posterior.position(quantile)
        return probabilities.predictive_draws(self._mixer, rows, seed)

    def subject_effects(self, level: float) -> pd.DataFrame:
        return tables.subject_effects(self.posterior, level)

    def marginal_effects(
        self, variables: str | Sequence[str] | None, at: Mapping[str, object] | None, level: float, interval: str
    ) -> pd.DataFrame:
        intervals = self.uncertainty(interval)
        return marginal_effects(intervals, partial(marginal.average, self._mixer, intervals), variables, at, level)

    def influence(self, factor: str | None) -> pd.DataFrame:
        return tables.influence(self._intervals, factor)

    @cached_property
    def _mixer(self) -> Mixer:
        return Mixer(self.posterior)

    @cached_property
    def _intervals(self) -> JointIntervals:
        return JointIntervals(self.posterior)
