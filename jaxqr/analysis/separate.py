"""The analysis of the paper's model, in which each quantile level is fitted separately."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from jaxqr.analysis import text
from jaxqr.analysis.diagnostics import notes
from jaxqr.analysis.diagnostics.convergence import diagnostics
from jaxqr.analysis.diagnostics.criteria import criteria
from jaxqr.analysis.diagnostics.influence import influence
from jaxqr.analysis.diagnostics.sensitivity import sensitivity
from jaxqr.analysis.inference.anova import anova
from jaxqr.analysis.inference.bands import with_bands
from jaxqr.analysis.inference.effects import effects_table
from jaxqr.analysis.inference.summary import summarise
from jaxqr.analysis.inference.uncertainty import INTERVALS, Uncertainty
from jaxqr.analysis.prediction.marginal import average, marginal_effects
from jaxqr.analysis.prediction.pointwise import replicated_counts
from jaxqr.analysis.prediction.quantiles import predict, predict_interval
from jaxqr.checks import choice
from jaxqr.design import Design, Rows
from jaxqr.errors import InputError, warn
from jaxqr.posterior.parameters import Parameter, parameters
from jaxqr.posterior.record import Posterior
from jaxqr.sampler.smoothing import FixedJitter


class SeparateAnalysis:
    """A `FitView`, and the rest of what `Fit` asks. It keeps what is costly to work out again."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior
        self._uncertainties: dict[tuple[str, bool], Uncertainty] = {}

    @property
    def design(self) -> Design:
        return self.posterior.design

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self.posterior.quantiles

    @property
    def facts(self) -> dict[str, str]:
        return text.facts(self.posterior)

    @property
    def parameters(self) -> list[Parameter]:
        return parameters(self.posterior)

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        separate = isinstance(self.posterior.model.smoothing, FixedJitter)
        return diagnostics(self.quantiles, self.parameters, separate=separate)

    @property
    def sampling_notes(self) -> list[str]:
        return list(notes.sampling_notes(self.posterior, self.diagnostics))

    @cached_property
    def notes(self) -> list[str]:
        return notes.notes(self._uncertainty("robust"), self.diagnostics)

    @property
    def table(self) -> pd.DataFrame:
        return summarise(self._uncertainty("robust"), self.diagnostics, 0.95)

    @property
    def probability_integrals(self) -> None:
        return None

    def uncertainty(self, interval: str, *, corrected: bool = True) -> Uncertainty:
        """Warns if the interval is not the one asked for.

        Predictions are not `corrected`: they pair beta with the subjects' effects, which the jackknife leaves alone.
        """
        chosen = self._uncertainty(interval, corrected)
        warn(*notes.fallback_notes(chosen))
        return chosen

    def summary(self, level: float, interval: str, simultaneous: bool = False) -> pd.DataFrame:
        intervals = self.uncertainty(interval)
        table = summarise(intervals, self.diagnostics, level)
        warn(*self.sampling_notes)
        return with_bands(table, intervals, simultaneous)

    def anova(self) -> pd.DataFrame:
        table = anova(self.uncertainty("robust"))
        warn(*self.sampling_notes)
        return table

    def predict(self, rows: Rows, scale: str, unseen: str) -> pd.DataFrame:
        return predict(self.posterior, rows, scale, unseen)

    def predict_interval(self, rows: Rows, scale: str, unseen: str, level: float, interval: str) -> pd.DataFrame:
        return predict_interval(self.uncertainty(interval, corrected=False), rows, scale, unseen, level)

    def predictive_draws(self, quantile: float | None, rows: Rows, seed: int) -> np.ndarray:
        """(draws, rows)."""
        if quantile is None:
            raise InputError(f"Each level is a model of its own here, so name one: {list(self.quantiles)}.")
        return np.concatenate(replicated_counts(self.posterior, self.posterior.position(quantile), rows, seed))

    def subject_effects(self, level: float) -> pd.DataFrame:
        posterior = self.posterior
        return effects_table(self.design, self.quantiles, posterior.effect_draws, posterior.effect_means, level)

    def marginal_effects(
        self, variables: str | Sequence[str] | None, at: Mapping[str, object] | None, level: float, interval: str
    ) -> pd.DataFrame:
        uncertainty = self.uncertainty(interval, corrected=False)
        return marginal_effects(uncertainty, partial(average, uncertainty), variables, at, level)

    def influence(self, factor: str | None) -> pd.DataFrame:
        return influence(self.posterior, factor)

    def criteria(self) -> pd.DataFrame:
        return criteria(self.posterior)

    def sensitivity(self) -> pd.DataFrame:
        return sensitivity(self.posterior)

    def _uncertainty(self, interval: str, corrected: bool = True) -> Uncertainty:
        key = choice("interval", interval, INTERVALS), corrected and self.posterior.correction is not None
        if key not in self._uncertainties:
            posterior = self.posterior if corrected else replace(self.posterior, correction=None)
            self._uncertainties[key] = Uncertainty(posterior, interval)
        return self._uncertainties[key]
