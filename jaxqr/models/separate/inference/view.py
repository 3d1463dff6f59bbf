"""The analysis of the paper's model, in which each quantile level is fitted separately."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import jax
import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.convergence import diagnostics
from jaxqr.analysis.inference.anova import anova
from jaxqr.analysis.inference.bands import with_bands
from jaxqr.analysis.inference.effects import effects_table
from jaxqr.analysis.inference.intervals import INTERVALS
from jaxqr.analysis.prediction.forecasts import Simulator
from jaxqr.analysis.prediction.marginal import Average
from jaxqr.design import Design, Rows
from jaxqr.design.observed import Observed
from jaxqr.errors import InputError, warn
from jaxqr.models.separate.fitting.parameters import parameters
from jaxqr.models.separate.fitting.preparation import prepare
from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.models.separate.inference import notes
from jaxqr.models.separate.inference.criteria import criteria
from jaxqr.models.separate.inference.facts import facts
from jaxqr.models.separate.inference.intervals import SeparateIntervals, TwoWaySeparateIntervals
from jaxqr.models.separate.inference.marginal import average
from jaxqr.models.separate.inference.pointwise import replicator
from jaxqr.models.separate.inference.quantiles import predict, predict_interval
from jaxqr.models.separate.inference.sensitivity import sensitivity
from jaxqr.models.separate.inference.states import states
from jaxqr.models.separate.inference.tables import influence, summarise
from jaxqr.models.separate.smoothing import FixedJitter
from jaxqr.models.separate.state import Model, State
from jaxqr.panel import Panel
from jaxqr.posterior.parameters import Parameter
from jaxqr.support.checks import choice
from jaxqr.support.mentions import mention


class SeparateAnalysis:
    """A `FitView`, and the rest of what `Fit` asks. It keeps what is costly to work out again."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior
        self._found: dict[tuple[str, bool], SeparateIntervals] = {}

    @property
    def design(self) -> Design:
        return self.posterior.design

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self.posterior.quantiles

    @property
    def kind(self) -> str:
        model = self.posterior.model
        parts = ["the paper's", str(model.prior), f"{model.sampler} sampler"]
        if not self.design.is_measured:
            parts.append(str(model.smoothing))
        if self.posterior.correction:
            parts.append("jackknife")
        return ", ".join(parts)

    @property
    def is_sampled(self) -> bool:
        return True

    @property
    def facts(self) -> dict[str, str]:
        return facts(self.posterior)

    @property
    def parameters(self) -> list[Parameter]:
        return parameters(self.posterior)

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        own_targets = isinstance(self.posterior.model.smoothing, FixedJitter)
        return diagnostics(self.quantiles, self.parameters, own_targets=own_targets)

    @cached_property
    def sampling_notes(self) -> list[str]:
        return list(notes.sampling_notes(self.posterior, self.diagnostics))

    @cached_property
    def notes(self) -> list[str]:
        return notes.notes(self._intervals("robust"), self.diagnostics)

    @property
    def table(self) -> pd.DataFrame:
        return summarise(self._intervals("robust"), self.diagnostics, 0.95)

    @property
    def probability_integrals(self) -> None:
        return None

    def intervals(self, interval: str, *, corrected: bool = True) -> SeparateIntervals:
        """The intervals of one kind. It warns if they are not the kind asked for.

        Predictions are not `corrected`: they pair beta with the subjects' effects, which the jackknife leaves alone.
        """
        chosen = self._intervals(interval, corrected)
        warn(*notes.fallback_notes(chosen))
        return chosen

    def summary(self, confidence: float, interval: str, simultaneous: bool = False) -> pd.DataFrame:
        intervals = self.intervals(interval)
        table = summarise(intervals, self.diagnostics, confidence)
        return with_bands(table, intervals, simultaneous)

    def anova(self) -> pd.DataFrame:
        return anova(self.intervals("robust"))

    def predict(self, rows: Rows, scale: str, unseen: str) -> pd.DataFrame:
        return predict(self.posterior, rows, scale, unseen)

    def predict_interval(self, rows: Rows, scale: str, unseen: str, confidence: float, interval: str) -> pd.DataFrame:
        return predict_interval(self.intervals(interval, corrected=False), rows, scale, unseen, confidence)

    def given(self, rows: Observed | None) -> "SeparateAnalysis":
        if rows is not None:
            raise InputError(
                f"{mention('given')} needs one set of effects for all quantiles, which only {mention('joint', True)} "
                "fits."
            )
        return self

    def simulator(self, quantile: float | None, rows: Rows, seed: int) -> Simulator:
        if quantile is None:
            raise InputError(f"Each quantile is a model of its own here, so name one: {list(self.quantiles)}.")
        return replicator(self.posterior, self.posterior.p_index(quantile), seed)

    def subject_loadings(self) -> np.ndarray:
        raise InputError(
            f"Residuals need a whole distribution of the response, which only {mention('joint', True)} fits."
        )

    def subject_effects(self, confidence: float) -> pd.DataFrame:
        posterior = self.posterior
        return effects_table(self.design, self.quantiles, posterior.effect_draws, posterior.effect_means, confidence)

    def averaging(self, interval: str) -> tuple[SeparateIntervals, Average]:
        intervals = self.intervals(interval, corrected=False)
        return intervals, average

    def study_simulator(self, rows: Rows, tables: int, seed: int) -> NoReturn:
        raise InputError(
            f"A new study needs one distribution for all quantiles, which only {mention('joint', True)} fits."
        )

    def standardising(self) -> NoReturn:
        raise InputError(
            "A population's quantiles need the whole distribution of each subject's responses, which the paper's "
            f"model does not have. Fit with {mention('joint', True)}."
        )

    def new_probability_integrals(self, y: np.ndarray, rows: Rows) -> None:
        return None

    def influence(self, factor: str | None) -> pd.DataFrame:
        return influence(self.posterior, factor)

    def criteria(self) -> pd.DataFrame:
        return criteria(self.posterior)

    def sensitivity(self) -> pd.DataFrame:
        return sensitivity(self.posterior)

    def cdf(self, values: np.ndarray, rows: Rows, unseen: str) -> np.ndarray:
        raise InputError(
            f"Quantiles that are fitted apart give no probabilities of {self.design.noun}s. Fit with "
            f"{mention('joint', True)}."
        )

    def log_scores(self, y: np.ndarray, rows: Rows) -> None:
        return None

    def to_core(self, quantile: float | None) -> tuple[State, Model, Panel]:
        """The last draw, with its model and panel."""
        if quantile is None:
            raise InputError(
                f"Each quantile of the paper's model has a density of its own. Name one of {self.quantiles}."
            )
        posterior = self.posterior
        draws = states(posterior, posterior.p_index(quantile), with_effects=True)
        panel = prepare(posterior.design, posterior.model.prior, basis=posterior.basis).panel
        return jax.tree.map(lambda each: each[0, -1], draws), posterior.model, panel

    def to_arviz(self, quantile: float | None, pointwise: bool | None) -> Any:
        from jaxqr.models.separate.inference.export import to_arviz

        return to_arviz(self.posterior, quantile, pointwise)

    def _intervals(self, interval: str, corrected: bool = True) -> SeparateIntervals:
        is_corrected = corrected and self.posterior.correction is not None
        key = (choice("interval", interval, INTERVALS), is_corrected)
        if key not in self._found:
            posterior = self.posterior if corrected else replace(self.posterior, correction=None)
            is_two_way = interval == "robust" and len(self.design.clusters) == 2
            kind = TwoWaySeparateIntervals if is_two_way else SeparateIntervals
            self._found[key] = kind(posterior, interval)
        return self._found[key]
