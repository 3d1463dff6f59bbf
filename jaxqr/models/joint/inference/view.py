"""A joint fit's `FitView`, and the rest of what `Fit` asks of it."""

from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.calibration import in_sample
from jaxqr.analysis.diagnostics.chain_notes import (
    convergence_notes,
    do_chains_disagree,
    have_settled_apart,
    unsettled_notes,
)
from jaxqr.analysis.diagnostics.convergence import diagnostics, labelled
from jaxqr.analysis.inference.anova import anova
from jaxqr.analysis.inference.bands import with_bands
from jaxqr.analysis.inference.clusters import subjects
from jaxqr.analysis.inference.intervals import INTERVALS
from jaxqr.analysis.population.effects import MakeModel
from jaxqr.analysis.prediction.forecasts import Simulator
from jaxqr.analysis.prediction.marginal import Average
from jaxqr.analysis.prediction.quantiles import quantile_table
from jaxqr.design import Design, Rows
from jaxqr.design.observed import Observed
from jaxqr.errors import warn
from jaxqr.models.joint.fitting.parameters import coefficient_estimates, first_stage_parameters, joint_parameters
from jaxqr.models.joint.fitting.record import JointPosterior, Reported
from jaxqr.models.joint.inference import criteria, marginal, notes, probabilities, quantiles, sensitivity, tables
from jaxqr.models.joint.inference.facts import joint_facts
from jaxqr.models.joint.inference.histories.conditioning import conditioned
from jaxqr.models.joint.inference.intervals import JointIntervals, TwoWayJointIntervals
from jaxqr.models.joint.inference.population import JointArm
from jaxqr.models.joint.inference.predictive import Predictive
from jaxqr.models.joint.inference.propagation import Propagation
from jaxqr.models.joint.inference.sandwich import JointSandwich
from jaxqr.models.joint.inference.simulation import PREDICTIVE_DRAWS, at_the_mean, simulator
from jaxqr.models.joint.inference.working import WorkingModel
from jaxqr.models.joint.parameters import JointModel, JointParameters
from jaxqr.panel import Panel
from jaxqr.posterior.parameters import Parameter
from jaxqr.support.checks import choice


class JointAnalysis:
    """The answers of one joint fit. It keeps what is costly to work out again."""

    def __init__(self, posterior: JointPosterior) -> None:
        self.posterior = posterior
        self.reported: Reported = posterior
        """What the draws, the estimates and the subjects' effects are read from."""
        self._kept_intervals: dict[str, JointIntervals] = {}
        self._given: Observed | None = None

    @property
    def design(self) -> Design:
        return self.posterior.design

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self.posterior.quantiles

    @property
    def kind(self) -> str:
        return f"joint, {self.posterior.model.prior}"

    @property
    def facts(self) -> dict[str, str]:
        return joint_facts(self.posterior)

    @property
    def parameters(self) -> list[Parameter]:
        return joint_parameters(self.design, self.reported)

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """R-hat and ESS. The approximation's draws are independent, so they have no R-hat, and each counts whole."""
        if self.is_sampled:
            return diagnostics(self.quantiles, self.parameters)
        table = labelled(self.quantiles, self.parameters)
        return table.assign(rhat=np.nan, ess=float(self.posterior.settings.draws))

    @property
    def is_sampled(self) -> bool:
        return self.posterior.approximation is None

    @property
    def is_slow_to_mix(self) -> bool:
        """Whether the chains have not converged, though they have not settled on different answers either."""
        behind = first_stage_parameters(self.posterior)
        return do_chains_disagree(self.diagnostics) and not have_settled_apart([*self.parameters, *behind])

    @cached_property
    def sampling_notes(self) -> list[str]:
        posterior = self.posterior
        found: list[str] = []
        if self.is_sampled:
            behind = first_stage_parameters(posterior)
            found += convergence_notes(self.design, posterior.settings, self.parameters, self.diagnostics, behind)
        found += notes.approximation_notes(posterior)
        found += unsettled_notes(self.quantiles, posterior.unsettled)
        return found

    @cached_property
    def notes(self) -> list[str]:
        return notes.notes(self._intervals("robust"), self._predictive, self.sampling_notes)

    @property
    def table(self) -> pd.DataFrame:
        return tables.summarise(self.reported, self._intervals("robust"), self.diagnostics, 0.95)

    @cached_property
    def probability_integrals(self) -> np.ndarray:
        return probabilities.probability_integrals(self._predictive, np.arange(len(self.design.y)))

    def intervals(self, interval: str) -> JointIntervals:
        """The intervals of this kind, with a warning if they could not be given as asked."""
        intervals = self._intervals(interval)
        warn(*notes.fallback_notes(intervals))
        return intervals

    def summary(self, confidence: float, interval: str, simultaneous: bool = False) -> pd.DataFrame:
        intervals = self.intervals(interval)
        table = tables.summarise(self.reported, intervals, self.diagnostics, confidence)
        return with_bands(table, intervals, simultaneous)

    def anova(self) -> pd.DataFrame:
        return anova(self.intervals("robust"))

    def predict(self, rows: Rows, scale: str, unseen: str) -> pd.DataFrame:
        linear = quantiles.linear_quantiles(self._estimates, self._informed, rows, unseen)
        return quantile_table(self.design, rows, linear, self.quantiles, scale)

    def predict_interval(self, rows: Rows, scale: str, unseen: str, confidence: float, interval: str) -> pd.DataFrame:
        return quantiles.predict_interval(self._informed, self.intervals(interval), rows, scale, unseen, confidence)

    def cdf(self, values: np.ndarray, rows: Rows, unseen: str) -> np.ndarray:
        return probabilities.cdf(self._informed, values, rows, unseen)

    def log_scores(self, y: np.ndarray, rows: Rows) -> np.ndarray:
        return probabilities.log_scores(self._predictive, y, rows)

    def given(self, rows: Observed | None) -> "JointAnalysis":
        """A view whose predictions have seen these rows too. It shares what this one keeps."""
        if rows is None:
            return self
        other = copy(self)
        other._given = rows
        vars(other).pop("_informed", None)  # The one kept answer that depends on the given rows.
        return other

    def simulator(self, quantile: float | None, rows: Rows, seed: int) -> Simulator:
        """All quantiles have the one distribution, so `quantile` is only checked."""
        if quantile is not None:
            self.posterior.p_index(quantile)
        return simulator(self.posterior, self.posterior.spaced(PREDICTIVE_DRAWS), rows, seed, self._given)

    def study_simulator(self, rows: Rows, tables: int, seed: int) -> Simulator:
        """All tables have the same true parameters, so that a power is that of one truth."""
        stage = at_the_mean(self.posterior)
        return simulator(stage, stage.spaced(tables), rows, seed)

    def subject_loadings(self) -> np.ndarray:
        """The subjects' random columns for standard normal effects, over each row's SD: (rows, effects)."""
        if not self.design.groupings or self._working is None:
            return np.zeros((len(self.design.y), 0))
        at = self.posterior.subject_factor
        columns = self.design.groupings[at].columns @ self.posterior.basis.random[at] @ self._working.roots[at]
        return np.sqrt(self._working.information)[:, None] * columns

    def subject_effects(self, confidence: float) -> pd.DataFrame:
        return tables.subject_effects(self.design, self.reported, confidence)

    def averaging(self, interval: str) -> tuple[JointIntervals, Average]:
        intervals = self.intervals(interval)
        return intervals, partial(marginal.average, self._predictive)

    def standardising(self) -> tuple[JointIntervals, MakeModel]:
        return self.intervals("robust"), partial(JointArm, self._predictive, self._propagations)

    def new_probability_integrals(self, y: np.ndarray, rows: Rows) -> np.ndarray:
        return probabilities.new_probability_integrals(self._informed, y, rows)

    def influence(self, factor: str | None) -> pd.DataFrame:
        return tables.influence(JointSandwich(self.posterior, self._working, subjects(self.design, factor)))

    def criteria(self) -> pd.DataFrame:
        return criteria.criteria(self.posterior, self._predictive, in_sample(self)["check_loss"])

    def sensitivity(self) -> pd.DataFrame:
        return sensitivity.sensitivity(self.posterior)

    def to_core(self, quantile: float | None) -> tuple[JointParameters, JointModel, Panel]:
        """The last draw, with its model and panel. They are the same at every quantile level."""
        posterior = self.posterior
        if quantile is not None:
            posterior.p_index(quantile)
        last = posterior.parameters(np.array([posterior.kept - 1]))
        drawn = jax.tree.map(lambda each: each[0].astype(float), last)
        return drawn, replace(posterior.model, quantiles=self.quantiles), posterior.panel()

    def to_arviz(self, quantile: float | None, pointwise: bool | None) -> Any:
        from jaxqr.models.joint.inference.export import to_arviz

        return to_arviz(self.posterior, quantile, pointwise)

    @cached_property
    def _estimates(self) -> np.ndarray:
        return coefficient_estimates(self.design, self.reported)

    @cached_property
    def _predictive(self) -> Predictive:
        return Predictive(self.posterior)

    @cached_property
    def _informed(self) -> Predictive:
        """The predictive law once any given rows have been seen."""
        return conditioned(self._predictive, self._given)

    @cached_property
    def _working(self) -> WorkingModel | None:
        return WorkingModel(self._predictive) if self.posterior.has_latents else None

    @cached_property
    def _propagations(self) -> list[Propagation]:
        """The first stage's errors under each way of clustering. A population's law has them even without latents."""
        ways = self._intervals("robust").ways
        working = self._working or WorkingModel(self._predictive)
        return [way.sandwich.propagation or Propagation(working, way.clusters.units) for way in ways]

    def _intervals(self, interval: str) -> JointIntervals:
        if choice("interval", interval, INTERVALS) not in self._kept_intervals:
            is_two_way = interval == "robust" and len(self.design.clusters) == 2
            kind = TwoWayJointIntervals if is_two_way else JointIntervals
            self._kept_intervals[interval] = kind(self.posterior, self._working, self._estimates, interval)
        return self._kept_intervals[interval]
