"""What `jaxqr.fit` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.analysis import text
from jaxqr.analysis.diagnostics.calibration import in_sample
from jaxqr.analysis.diagnostics.residuals import residuals
from jaxqr.analysis.diagnostics.serial import serial_correlation
from jaxqr.analysis.inference import effects, estimates
from jaxqr.analysis.inference.intervals import INTERVALS
from jaxqr.analysis.inference.pairwise import pairwise
from jaxqr.analysis.inference.smooths import smooth_table
from jaxqr.analysis.prediction.forecasts import run_ahead
from jaxqr.analysis.prediction.marginal import marginal_effects
from jaxqr.analysis.prediction.probabilities import cdf_table
from jaxqr.analysis.prediction.scales import MEASUREMENT_SCALES, own_scale, untransformed
from jaxqr.analysis.view import FitView
from jaxqr.api.asking import ask
from jaxqr.api.one_quantile import QuantileFit, with_warnings
from jaxqr.api.options import DefaultWord
from jaxqr.errors import InputError
from jaxqr.models.dispatch import Analysis, Record, analysis_of, save_record
from jaxqr.models.joint.parameters import JointModel, JointParameters
from jaxqr.models.separate.state import Model, State
from jaxqr.panel import Panel
from jaxqr.support.checks import choice, quantile_position, whole
from jaxqr.support.files import PathLike

OWN_SCALE = DefaultWord("count")
"""For a measurement it stands for "modelled"."""


class CoreInputs(NamedTuple):
    """A fit's problem, for the functions of `jaxqr.core`."""

    state: State | JointParameters
    """One posterior draw."""
    model: Model | JointModel
    panel: Panel
    basis: np.ndarray
    """`basis @ state.coefficients` is in the user's units, less a measurement's origin, which the fit prints."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """An immutable fitted model. Get one from `fit`, `fit_many` or `load`.

    Wherever there is an `interval`, `"robust"` is the subject-level sandwich and `"posterior"` the posterior's own.
    """

    _posterior: Record

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return self._posterior.design.formula

    @property
    def quantiles(self) -> tuple[float, ...]:
        """The quantile levels that were fitted."""
        return self._posterior.quantiles

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows and columns that the model used."""
        return self._posterior.design.frame.copy()

    @property
    def notes(self) -> list[str]:
        """Anything doubtful about the fit, in plain language."""
        return list(self._analysis.notes)

    def summary(self, level: float = 0.95, interval: str = "robust", *, simultaneous: bool = False) -> pd.DataFrame:
        """`quantile, kind, term, mean, sd, lower, upper, rhat, ess`. Warns when the chains have not converged.

        Robust intervals are for the fixed effects, whose `sd` is then the robust standard error.
        `attrs["interval"]` says which interval the table holds. `simultaneous` widens each fixed effect's intervals
        into a band that holds at all fitted quantiles at once. A smooth's row holds its effective degrees of freedom.
        """
        return self._analysis.summary(level, interval, simultaneous)

    def at(self, quantile: float, *, interval: str = "robust") -> QuantileFit:
        """One of the fitted quantile levels, with `coef()` and `vcov()` by term, and a column in maketables."""
        position = quantile_position(quantile, self.quantiles)
        return QuantileFit(self._analysis, position, choice("interval", interval, INTERVALS))

    def coef(self, *, interval: str = "robust") -> pd.DataFrame:
        """The fixed effects, with a row for each term and a column for each quantile level. Smooths are left out.

        They are the means of `summary(interval=interval)`. Only the jackknife makes those depend on the `interval`.
        """
        return estimates.coefficients(with_warnings(self._analysis, interval))

    def vcov(self, *, interval: str = "robust") -> pd.DataFrame:
        """The covariance of the fixed effects of all quantiles together, labelled by quantile level and term.

        It goes with `coef().unstack()`. `attrs["df"]` holds the degrees of freedom of its t intervals. The paper's
        model has a posterior for each quantile, so under posterior intervals the covariance between them is zero.
        """
        return estimates.whole_covariance(with_warnings(self._analysis, interval))

    def anova(self) -> pd.DataFrame:
        """`term, hypothesis, statistic, df, p_value, tested`: Wald tests of each term, a category or spline as one.

        The hypotheses are that its coefficients are `"zero"` at every quantile, and `"constant"` across them. A
        term inside an interaction or a power is averaged over its partners, so no reference or origin matters;
        `tested` says so. With more than three quantiles, the tests are of each curve's average, tilt and bend.
        """
        return self._analysis.anova()

    def smooths(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        points: int = 100,
        level: float = 0.95,
        interval: str = "robust",
    ) -> pd.DataFrame:
        """`quantile, term, x, estimate, se, lower, upper`: what each `s()` term adds to eta along its variable `x`.

        Each curve has a mean of zero over the fitted rows. Its intervals hold on average along the curve.
        """
        return smooth_table(self._analysis.intervals(interval), terms, points, level)

    def predict(
        self, new: Any = None, scale: str = OWN_SCALE, *, unseen: str = "typical", given: Any = None
    ) -> pd.DataFrame:
        """Quantiles of the fitted rows or of `new`, on their index, with a column for each quantile level.

        A new row whose `lag` is in neither table gets NaN, with a warning.

        Args:
            scale: `"count"`, integers that never cross; `"jittered"`, p + exp(eta); or `"linear"`, eta. For a
                measurement: by default `"modelled"`, that of the formula's left side; `"response"`, which undoes a
                transformation such as `log(y)`; or `"linear"`. Only the last may cross, or pass a bound.
            unseen: For a subject that the fit never saw, the quantile of the `"typical"` subject, whose effects
                are zero, or of the `"population"`, with the effects integrated out.
            given: Further rows of some subjects, new or known, with their responses. Those subjects' effects are
                updated by them, with no refit. It needs `joint=True`.
        """
        asked = ask(self._posterior.design, new, given)
        return asked.padded(self._analysis.given(asked.given).predict(asked.rows, self._scale(scale), unseen))

    def predict_interval(
        self,
        new: Any = None,
        scale: str = OWN_SCALE,
        *,
        unseen: str = "typical",
        level: float = 0.95,
        interval: str = "robust",
        given: Any = None,
    ) -> pd.DataFrame:
        """`row, quantile, estimate, lower, upper`: the quantiles of `predict`, each with its interval."""
        rows, index, usable, observed, _ = asked = ask(self._posterior.design, new, given)
        table = self._analysis.given(observed).predict_interval(rows, self._scale(scale), unseen, level, interval)
        if usable.all():
            return table
        count = len(self.quantiles)
        padded = asked._replace(index=pd.RangeIndex(len(index) * count), usable=usable.repeat(count)).padded(table)
        return padded.assign(
            row=index.to_flat_index().repeat(count), quantile=np.tile(table["quantile"].head(count), len(index))
        )

    def cdf(
        self, counts: Any, new: Any = None, *, unseen: str = "population", scale: str = OWN_SCALE, given: Any = None
    ) -> pd.DataFrame:
        """P(Y <= count) for the fitted rows or `new`, with a column for each of `counts`. Needs `joint=True`.

        A subject that the fit never saw is one of the `"population"`, unless `unseen` says `"typical"`. For a
        measurement, `counts` are its values, on the `scale` `"modelled"` or `"response"`. With a subject's
        earlier rows `given`, as in `predict`, it tells how unusual a value is for that subject.
        """
        design, chosen = self._posterior.design, self._observable_scale(scale)
        asked = ask(design, new, given)
        analysis = self._analysis.given(asked.given)
        return asked.padded(
            cdf_table(design, asked.rows, counts, chosen, lambda values: analysis.cdf(values, asked.rows, unseen))
        )

    def posterior_predictive(
        self,
        quantile: float | None = None,
        new: Any = None,
        *,
        seed: int = 0,
        scale: str = OWN_SCALE,
        given: Any = None,
    ) -> pd.DataFrame:
        """Responses drawn from the model, a column for each draw. `scale` and `given` are as in `cdf`.

        A joint fit needs no `quantile`, and gives each new subject one set of effects in a draw. The paper's model
        needs one, and for counts `smoothing="interval"`. It gives each row of a new subject effects of its own, so do
        not sum those by subject.

        Where a row's lagged response is that of another new row, which has none, each draw feeds the next period.
        """
        if new is None and (hasattr(quantile, "columns") or isinstance(quantile, Mapping)):
            quantile, new = None, quantile  # A joint fit is naturally called with the table alone.
        design, chosen = self._posterior.design, self._observable_scale(scale)
        rows, _, _, observed, ahead = asked = ask(design, new, given, runs_ahead=True)
        simulator = self._analysis.given(observed).simulator(quantile, rows, whole("seed", seed, 0))
        drawn = simulator.draw(rows) if ahead is None else run_ahead(design, ahead, rows, simulator)
        return asked.padded(pd.DataFrame(untransformed(design, drawn, chosen).T)).rename_axis(columns="draw")

    def residuals(self, *, seed: int = 0) -> pd.Series:
        """Each fitted row's randomised quantile residual, with that row left out. Needs `joint=True`.

        They are standard normal if the model is right. The `seed` breaks ties, such as those of counts.
        """
        return residuals(self._analysis, seed)

    def serial_correlation(self, time: Any, *, seed: int = 0) -> pd.DataFrame:
        """`correlation, se, p_value, pairs, advice`: are a subject's successive residuals more alike than its others?

        `time` is the name of a column that the model reads, or a Series on the index of the fitted table. Where the
        p-value is under 0.05, `advice` names the `lag` to add.
        """
        values = self.residuals(seed=seed).to_numpy()
        return serial_correlation(self._posterior.design, values, self._analysis.subject_loadings(), time)

    def subject_effects(self, level: float = 0.95) -> pd.DataFrame:
        """`quantile, factor, subject, term, mean, sd, lower, upper`: the random effects, with posterior intervals."""
        return self._analysis.subject_effects(level)

    def ratios(self, level: float = 0.95, interval: str = "robust") -> pd.DataFrame:
        """`quantile, term, ratio, lower, upper`: by how much one unit of a term multiplies the quantile less p.

        A measurement has them only if the left of the formula is a logarithm.
        """
        return effects.ratios(self._posterior.design, self.summary(level, interval))

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        interval: str = "robust",
    ) -> pd.DataFrame:
        """`quantile, variable, comparison, estimate, se, lower, upper, p_value`: effects on the quantile.

        They are in counts, or in the units of a measurement's left side, and know no bounds.
        The slope of a continuous column, or the change from a discrete column's first value, averaged over the
        fitted rows. Its error counts the sampling of the subjects, so it holds for their population.
        `at={"age": [20, 40]}` first sets those columns in every row, and adds them to the result.
        """
        intervals, average = self._analysis.averaging(interval)
        return marginal_effects(intervals, average, variables, at, level)

    def pairwise(
        self,
        variable: str,
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        family: str = "quantile",
        level: float = 0.95,
        interval: str = "robust",
    ) -> pd.DataFrame:
        """`quantile, ..., contrast, estimate, se, lower, upper, p_value`: each level of `variable` less each other.

        The differences are those of `marginal_effects`, averaged over the fitted rows.

        Args:
            by: Columns within each of whose values to compare. The result has them too.
            at: The same for chosen values, as in `{"age": [20, 40]}`.
            family: Where the intervals and p-values hold at once: for all rows of one `"quantile"`, or for the pairs
                of one `"cell"` of `by` and `at`, as in emmeans.
        """
        intervals, average = self._analysis.averaging(interval)
        return pairwise(intervals, average, variable, by, at, family, level)

    def contrast(self, weights: Mapping[str, float], *, level: float = 0.95, interval: str = "robust") -> pd.DataFrame:
        """`quantile, contrast, estimate, se, lower, upper, p_value` of a weighted sum such as `{"a": 1, "b": -1}`."""
        return effects.contrast(self._analysis.intervals(interval), weights, level)

    def compare_quantiles(
        self, first: float, second: float, weights: Mapping[str, float] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """`term, estimate, se, lower, upper, p_value`: each coefficient, or one contrast, at `first` less `second`.

        The two quantiles' covariance comes from the subjects' scores; with too few subjects it is taken as zero.
        """
        return effects.compare_quantiles(self._analysis.intervals("robust"), first, second, weights, level)

    def criteria(self) -> pd.DataFrame:
        """`quantile, poisson_nll, poisson_dic, nll, dic, effective_parameters, check_loss`, all in sample.

        A measurement has no Poisson columns.
        """
        return self._analysis.criteria()

    def calibration(self) -> pd.DataFrame:
        """`quantile, check_loss, se, below, at_or_below` in sample; `cross_validate` gives them held out."""
        return in_sample(self._analysis)

    def influence(self, factor: str | None = None) -> pd.DataFrame:
        """`quantile, subject, term, change`: how the posterior mean would move, were that subject dropped.

        The subjects are the levels of `factor`, by default the one with most levels. It may name the clusters.
        """
        return self._analysis.influence(factor)

    def sensitivity(self) -> pd.DataFrame:
        """`quantile, kind, term, parameter, derivative, mcse`: how each posterior mean moves with each setting.

        The settings are the prior's hyperparameters, `log_zeta` under jitter, and the quantile level, `quantile`.
        """
        return self._analysis.sensitivity()

    def to_core(self, quantile: float | None = None) -> CoreInputs:
        """The arguments of `core.joint_log_density` or, at `quantile`, of `core.log_density` and `numpyro_model`."""
        state, model, panel = self._analysis.to_core(quantile)
        return CoreInputs(state, model, panel, self._posterior.design.scaling.unit * self._posterior.basis.fixed)

    def to_arviz(self, quantile: float | None = None, *, pointwise: bool | None = None) -> Any:
        """The draws of all quantiles, or of one, as the installed ArviZ takes them.

        `pointwise` adds the groups `log_likelihood` and `posterior_predictive`, which for counts need a joint fit or
        interval smoothing. By default they are added while they hold no more than 25 million values.
        """
        return self._analysis.to_arviz(quantile, pointwise)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `jaxqr.load` and ArviZ open. It holds the rows that the model used."""
        save_record(self._posterior, path)

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page."""
        from jaxqr.report import write_report

        write_report(self._analysis, path)

    def __repr__(self) -> str:
        return text.describe(self._analysis.facts, self._analysis.table, self.notes)

    def _repr_html_(self) -> str:
        from jaxqr.report import notebook_table

        return notebook_table(self._analysis)

    def __getstate__(self) -> dict[str, Record]:
        return {"_posterior": self._posterior}  # All else is worked out again.

    @cached_property
    def _analysis(self) -> Analysis:
        return analysis_of(self._posterior)

    def _scale(self, scale: str) -> str:
        return own_scale(self._posterior.design) if isinstance(scale, DefaultWord) else scale

    def _observable_scale(self, scale: str) -> str:
        return choice(
            "scale", self._scale(scale), MEASUREMENT_SCALES[:2] if self._posterior.design.is_measured else ["count"]
        )


def view_of(fit: Fit) -> FitView:
    """What plots, the report and the command line read of a fit."""
    if not isinstance(fit, Fit):
        raise InputError(f"This needs the result of jaxqr.fit or jaxqr.load, not a {type(fit).__name__}.")
    return fit._analysis
