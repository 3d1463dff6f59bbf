"""What `jaxqr.fit` returns. Each method holds its help, and hands its work to another module."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.analysis import text
from jaxqr.analysis.caveats import methods_with_caveats
from jaxqr.analysis.diagnostics.calibration import in_sample
from jaxqr.analysis.diagnostics.serial import serial_correlation
from jaxqr.analysis.inference import effects, estimates
from jaxqr.analysis.inference.intervals import INTERVALS
from jaxqr.analysis.inference.pairwise import pairwise
from jaxqr.analysis.inference.smooths import smooth_table
from jaxqr.analysis.inference.wald import Hypothesised, wald_test
from jaxqr.analysis.population.effects import population_effects
from jaxqr.analysis.prediction.marginal import marginal_effects
from jaxqr.analysis.view import FitView
from jaxqr.api import predicting
from jaxqr.api.one_quantile import QuantileFit
from jaxqr.api.options import DefaultWord
from jaxqr.api.population import make_estimand
from jaxqr.api.scales import comparison_scale
from jaxqr.api.studies import simulate_studies
from jaxqr.errors import InputError
from jaxqr.models.dispatch import Analysis, Record, analysis_of, save_record
from jaxqr.models.joint.parameters import JointModel, JointParameters
from jaxqr.models.separate.state import Model, State
from jaxqr.panel import Panel
from jaxqr.support.checks import choice, probability, quantile_index, true_or_false
from jaxqr.support.files import PathLike

OWN_SCALE = DefaultWord("count")
"""The default of `scale`. For a measurement, `api.scales` puts one of its scales in place of "count"."""


class CoreInputs(NamedTuple):
    """A fit's problem, for the functions of `jaxqr.core`."""

    state: State | JointParameters
    """The parameters in one posterior draw."""
    model: Model | JointModel
    panel: Panel
    basis: np.ndarray
    """`basis @ state.coefficients` is in the user's units, less a measurement's origin, which the fit prints."""


# `at` returns no numbers, and the report and a saved fit hold the notes themselves.
@methods_with_caveats(lambda fit: fit._analysis, exempt={"at", "report", "save"})
@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, which never changes. Get one from `fit`, `fit_many` or `load`.

    Most methods return a DataFrame. Wherever they appear, `level` is the confidence level of the intervals, and
    `interval` is their kind: `"robust"`, from a sandwich estimator over the subjects, or `"posterior"`.

    Every method that returns numbers warns if the fit has not converged, or if some of them are not finite.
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
        """The estimates with their intervals.

        Args:
            simultaneous: Widen each fixed effect's intervals until they hold at all fitted quantiles at once.

        Returns:
            The columns `quantile, kind, term, mean, sd, lower, upper, rhat, ess`. `kind` is `fixed`, `smooth`,
            `loading`, `scale`, `random` or `shrinkage`. For a fixed effect, `sd` is the standard error. For a smooth,
            `mean` is the effective degrees of freedom. `attrs["interval"]` names the kind of interval. After the
            Laplace approximation, `rhat` is NaN and `ess` is the number of its independent draws.

        Examples:
            >>> table = fit.summary(level=0.9)
            >>> fixed_effects = table[table["kind"] == "fixed"]
        """
        return self._analysis.summary(level, interval, simultaneous)

    def at(self, quantile: float, *, interval: str = "robust") -> QuantileFit:
        """One of the fitted quantile levels, with `coef()` and `vcov()` by term, and a column in maketables.

        Examples:
            >>> median = fit.at(0.5)
            >>> effect = median.coef()["treatment"]
        """
        p_index = quantile_index(quantile, self.quantiles)
        return QuantileFit(self._analysis, p_index, choice("interval", interval, INTERVALS))

    def coef(self, *, interval: str = "robust") -> pd.DataFrame:
        """The fixed effects, with a row for each term and a column for each quantile level. Smooths are left out.

        They are the means of `summary(interval=interval)`. Only the jackknife makes those depend on the `interval`.

        Examples:
            >>> effect_on_median = fit.coef().loc["treatment", 0.5]
        """
        return estimates.coefficients(self._analysis.intervals(interval))

    def vcov(self, *, interval: str = "robust") -> pd.DataFrame:
        """The covariance of the fixed effects of all quantiles together, labelled by quantile level and term.

        It goes with `coef().unstack()`. For robust intervals, `attrs["df_by_term"]` lists each row's degrees of
        freedom, and `attrs["df"]` is the least of them. The paper's model has a posterior for each quantile, so under
        posterior intervals the covariance between them is zero.

        Examples:
            >>> covariance = fit.vcov()
            >>> between_quartiles = covariance.loc[(0.25, "treatment"), (0.75, "treatment")]
        """
        return estimates.whole_covariance(self._analysis.intervals(interval))

    def anova(self) -> pd.DataFrame:
        """Test each term as a whole, with all the columns of a category or a spline together.

        There are two Wald tests of each: that it is `"zero"` at every quantile, and that it is `"constant"` across
        them. A term inside an interaction or a power is averaged over its partners, and `tested` says so. With
        tens of subjects, `"constant"` is conservative: at 5%, it rejects 1% to 4% of true nulls.

        Returns:
            The columns `term, hypothesis, statistic, df, p_value, tested`.

        Examples:
            >>> tests = fit.anova()
            >>> across_quantiles = tests[tests["hypothesis"] == "constant"]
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
        """The curve of each `s()` term along its variable, on the scale of the coefficients.

        Each curve has a mean of zero over the fitted rows. Its intervals hold on average along the curve.

        Returns:
            The columns `quantile, term, x, estimate, se, lower, upper`.

        Examples:
            >>> growth = jaxqr.fit("weight ~ s(day) + (1 | chick)", jaxqr.datasets.chicks(), response="continuous")
            >>> curves = growth.smooths(points=50)
        """
        return smooth_table(self._analysis.intervals(interval), terms, points, level)

    def predict(
        self, new: Any = None, scale: str = OWN_SCALE, *, unseen: str = "typical", given: Any = None
    ) -> pd.DataFrame:
        """The quantiles of the fitted rows, or of `new` rows.

        Args:
            new: A table with the columns that the model reads. Without the subject's column, every row is a new
                subject. A row whose `lag` is not found gets NaN, with a warning, unless no row's is, which is an error.
            scale: For counts, the default is `"count"`, whole numbers, and `"jittered"` gives the smooth quantiles
                behind them. For a measurement, the default is `"modelled"`, the formula's left side, and `"response"`
                undoes a transformation such as `log(y)`. `"linear"` gives the linear predictor. Only that scale lets
                quantiles cross, or pass a bound.
            unseen: For a subject that the fit never saw, give the quantile of a `"typical"` subject, whose random
                effects are zero, or that of the whole `"population"`.
            given: Further rows of some subjects, new or known, with their responses. They update those subjects'
                effects, with no refit. It needs `joint=True`.

        Returns:
            A column for each quantile level, on the index of the rows.

        Examples:
            >>> new = {"treatment": [0, 1], "visit": [4, 4]}
            >>> fit.predict(new, unseen="population").shape
            (2, 3)
        """
        return predicting.quantiles_of_rows(self._analysis, new, given, scale, unseen)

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
        """The quantiles of `predict`, each with an interval that says how well it is known.

        The arguments are as in `predict`. In a joint fit, a fitted subject's interval is for that subject's own true
        quantile.

        Returns:
            The columns `row, quantile, estimate, lower, upper`.

        Examples:
            >>> table = fit.predict_interval({"treatment": [0, 1], "visit": [4, 4]}, level=0.9)
        """
        return predicting.intervals_of_rows(self._analysis, new, given, scale, unseen, level, interval)

    def cdf(
        self, counts: Any, new: Any = None, *, unseen: str = "population", scale: str = OWN_SCALE, given: Any = None
    ) -> pd.DataFrame:
        """The probability of each of `counts` or less, for the fitted rows or `new` ones. It needs `joint=True`.

        For a measurement, `counts` are its values, on the `scale` `"modelled"`, the default, or `"response"`. The other
        arguments are as in `predict`, but `unseen` is by default `"population"`.

        Returns:
            A column for each of `counts`.

        Examples:
            >>> at_most = fit.cdf([0, 10], {"treatment": [0, 1], "visit": [4, 4]})
            >>> over_ten = 1 - at_most[10]
        """
        return predicting.probabilities_of_rows(self._analysis, counts, new, given, scale, unseen)

    def posterior_predictive(
        self,
        quantile: float | None = None,
        new: Any = None,
        *,
        seed: int = 0,
        scale: str = OWN_SCALE,
        given: Any = None,
    ) -> pd.DataFrame:
        """Simulate responses from the model. `new`, `scale` and `given` are as in `cdf`.

        A joint fit needs no `quantile`. Within one draw, all rows of a new subject share one set of random effects. Do
        not take means of its draws, since their far tails are very heavy.

        The paper's model needs a `quantile`, and for counts `smoothing="interval"`. It gives each row of a new subject
        effects of its own, so do not sum those rows by subject.

        If a row's lagged response is that of another new row, which has no response, its simulated value is used.

        Returns:
            A column for each draw.

        Examples:
            >>> draws = fit.posterior_predictive(new={"treatment": [0, 1], "visit": [4, 4]})
            >>> medians = draws.median(axis="columns")
        """
        is_table_first = hasattr(quantile, "columns") or isinstance(quantile, Mapping)
        if is_table_first and new is None:  # A joint fit is naturally called with the table alone.
            new = quantile
            quantile = None
        return predicting.draws_of_rows(self._analysis, quantile, new, given, scale, seed)

    def simulate(
        self,
        new: Any = None,
        *,
        tables: int = 500,
        shift: Mapping[str, float] | None = None,
        coefficients: Mapping[str, float] | None = None,
        seed: int = 0,
    ) -> list[pd.DataFrame]:
        """Draw whole new studies, for `fit_many`. It needs `joint=True`.

        Every table has new subjects, whose effects are like the fitted subjects'. The other parameters are the same in
        all tables: the posterior's means.

        Args:
            new: The design: a row for each visit of each subject. By default, the fitted rows.
            shift: Amounts to add to some coefficients, as in `{"treatment": -0.3}`.
            coefficients: Values to give to some, in place of all that the fit found of those terms. So
                `{"treatment": 0}` makes studies in which the treatment does nothing, at any quantile.

        Returns:
            Copies of `new`, each with its responses.

        Examples:
            >>> studies = fit.simulate(tables=20, coefficients={"treatment": -0.3})
            >>> len(studies)
            20
        """
        return simulate_studies(self._analysis, new, tables, shift, coefficients, seed)

    def residuals(self, new: Any = None, *, given: Any = None, seed: int | None = 0) -> pd.Series:
        """Each row's quantile residual, a z-score that says how unusual its response is. It needs `joint=True`.

        They are standard normal if the model is right, and never beyond 5.2.

        Args:
            new: Further rows with their responses. Each is judged by what the fit and `given` know of its subject, or
                against the population if they know nothing. By default, each fitted row is judged with it left out.
            given: As in `predict`.
            seed: It breaks ties, such as those of counts, at random. With `None`, each takes the middle of its tie.

        Examples:
            >>> unusual_rows = fit.data[fit.residuals().abs() > 2.5]
        """
        return predicting.residuals_of_rows(self._analysis, new, given, seed)

    def serial_correlation(self, time: Any, *, seed: int = 0) -> pd.DataFrame:
        """Test whether a subject's successive residuals are more alike, or less, than its others.

        It needs `joint=True`. `time` is the name of a column that the model reads, or a Series on the index of the
        fitted table.

        Returns:
            The columns `correlation, se, p_value, pairs, advice`. Where the p-value is under 0.05, `advice` names the
            `lag` to add, or says why the model should have none.

        Examples:
            >>> test = fit.serial_correlation("visit")
        """
        residuals = self.residuals(seed=seed).to_numpy()
        return serial_correlation(self._posterior.design, residuals, self._analysis.subject_loadings(), time)

    def subject_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The random effects, with posterior intervals.

        Returns:
            The columns `quantile, factor, subject, term, mean, sd, lower, upper`.

        Examples:
            >>> highest = fit.subject_effects().query("quantile == 0.5").nlargest(3, "mean")
        """
        return self._analysis.subject_effects(level)

    def ratios(self, level: float = 0.95, interval: str = "robust") -> pd.DataFrame:
        """The coefficients as ratios: how many times larger the quantile gets with one more unit of each term.

        For counts, it is the jittered quantile minus its quantile level that is multiplied. A measurement has ratios
        only if the left of the formula is `log`, `log2`, `log10` or `log1p` of it. Under `log1p`, it is one plus the
        quantile that is multiplied.

        Returns:
            The columns `quantile, term, ratio, lower, upper`.

        Examples:
            >>> table = fit.ratios().query("term == 'treatment'")
        """
        return effects.ratios(self._posterior.design, self.summary(level, interval))

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        over: Any = None,
        level: float = 0.95,
        interval: str = "robust",
    ) -> pd.DataFrame:
        """Each variable's effect on the quantile, in counts or in the units of a measurement's left side.

        It is the slope of a continuous column, or the change from a discrete column's reference level, averaged over
        the fitted rows. It takes no account of bounds. Its error allows for the sampling of the subjects.

        Args:
            at: Values to give to every row first, as in `{"age": [20, 40]}`. The result has those columns too.
            over: The rows to average over: those with some values, as in `{"arm": "drug"}`, or a Series that is true
                in them.

        Returns:
            The columns `quantile, variable, comparison, estimate, se, lower, upper, p_value`.

        Examples:
            >>> table = fit.marginal_effects("treatment", at={"visit": [1, 4]})
        """
        intervals, average = self._analysis.averaging(interval)
        return marginal_effects(intervals, average, variables, at, over, level)

    def pairwise(
        self,
        variable: str,
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        family: str = "quantile",
        compare: str = "difference",
        scale: str = OWN_SCALE,
        level: float = 0.95,
        interval: str = "robust",
    ) -> pd.DataFrame:
        """Compare each two levels of `variable`, with an adjustment for multiple comparisons.

        Each difference is the later level minus the earlier, in the formula's order. Like those of `marginal_effects`,
        it is in counts or in the units of a measurement's left side, and averaged over the fitted rows.

        Args:
            by: Columns within each of whose values to compare.
            at: Chosen values at each of which to compare, as in `{"age": [20, 40]}`.
            family: Which comparisons to adjust for: all those of one `"quantile"`, or those of one `"cell"` of `by` and
                `at`, as in emmeans.
            compare: `"ratio"` divides the levels' averages. For counts those are of the jittered quantile less its
                quantile level, as in `ratios`.
            scale: For a measurement, `"response"` undoes a transformation such as `log(y)` before the average. By
                default ratios are on that scale, and differences on `"modelled"`.

        Returns:
            The columns `quantile, contrast, estimate, se, lower, upper, p_value`, and those of `by` and `at`.

        Examples:
            >>> table = fit.pairwise("treatment", at={"visit": [1, 4]}, compare="ratio")
        """
        intervals, average = self._analysis.averaging(interval)
        scale = comparison_scale(self._posterior.design, compare, scale)
        return pairwise(intervals, average, variable, by, at, family, level, compare, scale)

    def population_effects(
        self,
        variable: str,
        *,
        at: Mapping[str, Any] | None = None,
        quantiles: float | Sequence[float] | None = None,
        above: float | Sequence[float] | None = None,
        compare: str = "difference",
        over: Any = None,
        scale: str = OWN_SCALE,
        level: float = 0.95,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """The population's quantiles had everyone been in each arm, and each pair's difference. It needs `joint=True`.

        If the arms were randomised and everyone was seen, it is right even if the model is wrong. For a subject who
        left, the model stands in. Without randomisation, the model must be right and hold all confounders.

        A count's quantiles are the jittered ones, whose whole part is the count.

        Args:
            variable: The column of arms.
            at: Values to give to every subject, as in `{"visit": 4}`. Those who missed that visit count too. By
                default the population is the fitted rows.
            quantiles: Any quantile levels. By default, the fitted ones.
            above: In place of quantiles, the chance of a response above this value, or above each of several.
            compare: `"difference"` or `"ratio"`.
            over: The population, if it is not everyone. See `marginal_effects`.
            scale: As in `pairwise`. The values in `above` are on this scale too, and by default on the response's own.
            simultaneous: Widen each contrast's intervals until they hold at all quantiles or thresholds at once.

        Returns:
            The columns `quantile` or `above`, those of `at`, and `contrast, estimate, se, lower, upper, p_value`. A
            contrast reads `drug`, `drug - placebo` or `drug / placebo`. An arm alone has no p-value.

        Examples:
            >>> quartiles = fit.population_effects("treatment", at={"visit": 4})
            >>> chances = fit.population_effects("treatment", at={"visit": 4}, above=5)
        """
        intervals, make_model = self._analysis.standardising()
        estimand = make_estimand(self._analysis, quantiles, above, compare, scale)
        confidence = probability("level", level)
        is_band = true_or_false("simultaneous", simultaneous)
        return population_effects(intervals, make_model, variable, estimand, at, over, confidence, simultaneous=is_band)

    def contrast(self, weights: Mapping[str, float], *, level: float = 0.95, interval: str = "robust") -> pd.DataFrame:
        """A weighted sum of coefficients. `{"a": 1, "b": -1}` is the coefficient of `a` minus that of `b`.

        Returns:
            The columns `quantile, contrast, estimate, se, lower, upper, p_value`.

        Examples:
            The change from the first visit to the fourth:

            >>> table = fit.contrast({"visit": 3})
        """
        return effects.contrast(self._analysis.intervals(interval), weights, level)

    def wald_test(self, hypotheses: Hypothesised | Sequence[Hypothesised], *, interval: str = "robust") -> pd.DataFrame:
        """Test at each quantile that several coefficients or contrasts are all zero, such as an event study's leads.

        Args:
            hypotheses: Each is the name of a coefficient, or the weights of a `contrast`, as in
                `["a", {"b": 1, "c": -1}]`.

        Returns:
            The columns `quantile, statistic, df, p_value`.

        Examples:
            >>> tests = fit.wald_test(["treatment", "visit"])
        """
        return wald_test(self._analysis.intervals(interval), hypotheses)

    def compare_quantiles(
        self, first: float, second: float, weights: Mapping[str, float] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Each coefficient, or one contrast of `weights`, at the quantile level `first` minus the same at `second`.

        The covariance between the two comes from the sandwich. With tens of subjects the test is conservative: at 5%,
        it rejects about 3.5% of true nulls.

        Returns:
            The columns `term, estimate, se, lower, upper, p_value`.

        Examples:
            >>> upper_minus_lower = fit.compare_quantiles(0.75, 0.25)
        """
        return effects.compare_quantiles(self._analysis.intervals("robust"), first, second, weights, level)

    def criteria(self) -> pd.DataFrame:
        """Measures of fit on the fitted rows.

        Between fits of the same rows at one quantile level, a lower `nll`, `dic` or `check_loss` is better. Do not
        choose a quantile level by them.

        Returns:
            The columns `quantile, poisson_nll, poisson_dic, nll, dic, effective_parameters, check_loss`. A measurement
            has no Poisson columns, and its others depend on the units of the formula's left side.

        Examples:
            >>> table = fit.criteria()[["quantile", "dic", "check_loss"]]
        """
        return self._analysis.criteria()

    def calibration(self) -> pd.DataFrame:
        """The shares of fitted responses that lie under their quantiles. `cross_validate` gives them held out.

        Returns:
            The columns `quantile, check_loss, se, below, at_or_below`.

        Examples:
            >>> shares = fit.calibration()[["quantile", "below", "at_or_below"]]
        """
        return in_sample(self._analysis)

    def influence(self, factor: str | None = None) -> pd.DataFrame:
        """How far each coefficient would move, were one subject left out.

        The subjects are the levels of `factor`, by default the one with most levels. It may name the clusters.

        Returns:
            The columns `quantile, subject, term, change`.

        Examples:
            >>> changes = fit.influence().query("quantile == 0.5 and term == 'treatment'")
            >>> largest = changes.sort_values("change", key=abs).tail(3)
        """
        return self._analysis.influence(factor)

    def sensitivity(self) -> pd.DataFrame:
        """How fast each estimate changes with each setting.

        The settings are the prior's hyperparameters, `log_zeta` under jitter, and the quantile level, `quantile`.

        Returns:
            The columns `quantile, kind, term, parameter, derivative, mcse`.

        Examples:
            >>> table = fit.sensitivity().query("term == 'treatment'")
        """
        return self._analysis.sensitivity()

    def to_core(self, quantile: float | None = None) -> CoreInputs:
        """The arguments of `core.joint_log_density` or, at `quantile`, of `core.log_density` and `numpyro_model`.

        Examples:
            >>> parameters, model, panel, basis = fit.to_core()
            >>> coefficients = basis @ parameters.coefficients
        """
        state, model, panel = self._analysis.to_core(quantile)
        basis = self._posterior.design.scaling.unit * self._posterior.basis.fixed
        return CoreInputs(state, model, panel, basis)

    def to_arviz(self, quantile: float | None = None, *, pointwise: bool | None = None) -> Any:
        """The draws of all quantiles, or of one: an `InferenceData` for ArviZ 0.x, and a `DataTree` for 1.x.

        `pointwise` adds the groups `log_likelihood` and `posterior_predictive`, which for counts need a joint fit or
        interval smoothing. By default they are added while they hold no more than 25 million values. The log-likelihood
        is each row's, given its subject's effects. For LOO of the paper's model, name one quantile. Beside these
        groups, `posterior` holds only the draws whose random effects were kept. With `pointwise=False` it holds all.

        Take intervals from `summary`, and differences between quantiles from `compare_quantiles`. These draws lack part
        of the uncertainty of both.

        Examples:
            >>> draws = fit.to_arviz(0.5, pointwise=False).posterior
        """
        return self._analysis.to_arviz(quantile, pointwise)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `jaxqr.load` and ArviZ open. It holds the rows that the model used.

        Examples:
            >>> fit.save("fit.nc")
        """
        save_record(self._posterior, path)

    def report(self, path: PathLike, *, effects: Any = None) -> None:
        """Write one self-contained HTML page.

        Args:
            effects: Tables to lead with, such as that of `population_effects`: one, a list, or a dict by title. By
                default, a model with an interaction leads with the marginal effects of its variables.

        Examples:
            >>> fit.report("report.html", effects=fit.population_effects("treatment"))
        """
        from jaxqr.report import write_report

        write_report(self._analysis, path, effects)

    def __repr__(self) -> str:
        return text.describe(self._analysis, self._analysis.table, self.notes)

    def _repr_html_(self) -> str:
        from jaxqr.report import notebook_table

        return notebook_table(self._analysis)

    def __getstate__(self) -> dict[str, Record]:
        return {"_posterior": self._posterior}  # All else is worked out again.

    @cached_property
    def _analysis(self) -> Analysis:
        return analysis_of(self._posterior)


def view_of(fit: Fit) -> FitView:
    """What plots, the report and the command line read of a fit."""
    if not isinstance(fit, Fit):
        raise InputError(f"This needs the result of jaxqr.fit or jaxqr.load, not a {type(fit).__name__}.")
    return fit._analysis
