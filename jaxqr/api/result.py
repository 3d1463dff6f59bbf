"""What `jaxqr.fit` returns."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxqr.analysis import text
from jaxqr.analysis.diagnostics import notes
from jaxqr.analysis.diagnostics.calibration import calibration
from jaxqr.analysis.diagnostics.criteria import criteria
from jaxqr.analysis.diagnostics.influence import influence
from jaxqr.analysis.diagnostics.sensitivity import sensitivity
from jaxqr.analysis.inference import effects
from jaxqr.analysis.inference.summary import diagnostics, summarise
from jaxqr.analysis.inference.uncertainty import Uncertainty
from jaxqr.analysis.prediction import quantiles as prediction
from jaxqr.analysis.prediction.marginal import marginal_effects
from jaxqr.analysis.prediction.pointwise import replicated_counts
from jaxqr.checks import whole
from jaxqr.design import Rows, build_rows
from jaxqr.errors import JaxqrWarning
from jaxqr.files import PathLike
from jaxqr.panel import Panel
from jaxqr.posterior.record import Posterior
from jaxqr.posterior.states import states
from jaxqr.preparation.panel import prepare
from jaxqr.sampler.state import Model, State
from jaxqr.table import as_frame


class CoreInputs(NamedTuple):
    """A fit's problem, for the functions of `jaxqr.core`."""

    state: State
    """One posterior draw."""
    model: Model
    panel: Panel
    basis: np.ndarray
    """`basis @ state.coefficients` is in the user's units."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """An immutable fitted model. Get one from `fit`, `fit_many` or `load`.

    Wherever there is an `interval`, `"robust"` is the subject-level sandwich and `"posterior"` the posterior's own.
    """

    _posterior: Posterior

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return self._posterior.design.formula

    @property
    def quantiles(self) -> tuple[float, ...]:
        """The fitted levels."""
        return self._posterior.quantiles

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows and columns that the model used."""
        return self._posterior.design.frame.copy()

    @property
    def notes(self) -> list[str]:
        """Anything doubtful about the fit, in plain language."""
        return notes.notes(self._robust, self._diagnostics)

    def summary(self, level: float = 0.95, interval: str = "robust") -> pd.DataFrame:
        """`quantile, kind, term, mean, sd, lower, upper, rhat, ess`. Warns when the chains have not converged.

        Robust intervals are for the fixed effects, whose `sd` is then the robust standard error.
        `attrs["interval"]` says which interval the table holds.
        """
        table = summarise(self._uncertainty(interval), self._diagnostics, level)
        _warn(notes.sampling_notes(self._posterior, self._diagnostics), stacklevel=3)
        return table

    def predict(self, new: Any = None, scale: str = "count", *, unseen: str = "typical") -> pd.DataFrame:
        """Quantiles of the fitted rows or of `new`, on their index, with a column for each level.

        Args:
            scale: `"count"`, integers that never cross; `"jittered"`, p + exp(eta); or `"linear"`, eta.
            unseen: For a subject that the fit never saw, the quantile of the `"typical"` subject, whose effects
                are zero, or of the `"population"`, with the effects integrated out.
        """
        return prediction.predict(self._posterior, self._rows(new), scale, unseen)

    def predict_interval(
        self,
        new: Any = None,
        scale: str = "count",
        *,
        unseen: str = "typical",
        level: float = 0.95,
        interval: str = "robust",
    ) -> pd.DataFrame:
        """`row, quantile, estimate, lower, upper`: the quantiles of `predict`, each with its interval."""
        return prediction.predict_interval(self._uncorrected(interval), self._rows(new), scale, unseen, level)

    def posterior_predictive(self, quantile: float, new: Any = None, *, seed: int = 0) -> pd.DataFrame:
        """Counts drawn from one level's model, a column for each draw. Needs `smoothing="interval"`.

        Each row of a subject that the fit never saw gets effects of its own, so do not sum such rows by subject.
        """
        rows, position = self._rows(new), self._posterior.position(quantile)
        counts = replicated_counts(self._posterior, position, rows, whole("seed", seed, 0))
        return pd.DataFrame(np.concatenate(counts).T, rows.index).rename_axis(columns="draw")

    def subject_effects(self, level: float = 0.95) -> pd.DataFrame:
        """`quantile, factor, subject, term, mean, sd, lower, upper`: the random effects, with posterior intervals."""
        return effects.subject_effects(self._posterior, level)

    def ratios(self, level: float = 0.95, interval: str = "robust") -> pd.DataFrame:
        """`quantile, term, ratio, lower, upper`: by what factor one unit of a term multiplies the quantile less p."""
        return effects.ratios(self.summary(level, interval))

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        interval: str = "robust",
    ) -> pd.DataFrame:
        """`quantile, variable, comparison, estimate, se, lower, upper, p_value`: effects in counts.

        The slope of a continuous column, or the change from a discrete column's first value, averaged over the
        fitted rows. `at={"age": [20, 40]}` first sets those columns in every row, and adds them to the result.
        """
        return marginal_effects(self._uncorrected(interval), variables, at, level)

    def contrast(self, weights: Mapping[str, float], *, level: float = 0.95, interval: str = "robust") -> pd.DataFrame:
        """`quantile, contrast, estimate, se, lower, upper, p_value` of a weighted sum such as `{"a": 1, "b": -1}`."""
        return effects.contrast(self._uncertainty(interval), weights, level)

    def compare_quantiles(
        self, first: float, second: float, weights: Mapping[str, float] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """`term, estimate, se, lower, upper, p_value`: each coefficient, or one contrast, at `first` less `second`.

        The two levels' covariance comes from the subjects' scores; with too few subjects it is taken as zero.
        """
        return effects.compare_quantiles(self._uncertainty("robust"), first, second, weights, level)

    def criteria(self) -> pd.DataFrame:
        """`quantile, poisson_nll, poisson_dic, nll, dic, effective_parameters, check_loss`, all in sample."""
        return criteria(self._posterior)

    def calibration(self) -> pd.DataFrame:
        """`quantile, check_loss, se, below, at_or_below` in sample; `cross_validate` gives them held out."""
        return calibration(self._posterior.design, self.quantiles, self.predict().to_numpy().T)

    def influence(self, factor: str | None = None) -> pd.DataFrame:
        """`quantile, subject, term, change`: how the posterior mean would move, were that subject dropped.

        The subjects are the levels of `factor`, by default the one with most levels.
        """
        return influence(self._posterior, factor)

    def sensitivity(self) -> pd.DataFrame:
        """`quantile, kind, term, parameter, derivative, mcse`: how each posterior mean moves with each setting.

        The settings are the prior's hyperparameters, `log_zeta` under jitter, and the `quantile` level.
        """
        return sensitivity(self._posterior)

    def to_core(self, quantile: float) -> CoreInputs:
        """The arguments of `jaxqr.core.log_density` and `jaxqr.core.numpyro_model` for one level."""
        posterior = self._posterior
        draws = states(posterior, posterior.position(quantile), with_effects=True)
        panel = prepare(posterior.design, posterior.model.prior, basis=posterior.basis).panel
        return CoreInputs(jax.tree.map(lambda each: each[0, -1], draws), posterior.model, panel, posterior.basis.fixed)

    def to_arviz(self, quantile: float | None = None, *, pointwise: bool | None = None) -> Any:
        """The draws of all levels, or of one, as the installed ArviZ takes them.

        `pointwise` adds the groups `log_likelihood` and `posterior_predictive`, which need interval smoothing.
        By default they are added while they hold no more than 25 million values.
        """
        from jaxqr.analysis.export import to_arviz

        return to_arviz(self._posterior, quantile, pointwise)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `jaxqr.load` and ArviZ open. It holds the rows that the model used."""
        from jaxqr.posterior.storage import save_posterior

        save_posterior(self._posterior, path)

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page."""
        from jaxqr.report import write_report

        write_report(self, path)

    def __repr__(self) -> str:
        return text.describe(self._posterior, summarise(self._robust, self._diagnostics, 0.95), self.notes)

    def _repr_html_(self) -> str:
        from jaxqr.report import notebook_table

        return notebook_table(self)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnostics(self._posterior)

    @cached_property
    def _robust(self) -> Uncertainty:
        return Uncertainty(self._posterior)

    def _uncertainty(self, interval: str) -> Uncertainty:
        chosen = self._robust if interval == "robust" else Uncertainty(self._posterior, interval)
        _warn(notes.fallback_notes(chosen), stacklevel=4)
        return chosen

    def _uncorrected(self, interval: str) -> Uncertainty:
        """Predictions pair beta with the subjects' effects, which the jackknife does not correct."""
        plain = Fit(replace(self._posterior, correction=None)) if self._posterior.correction else self
        return plain._uncertainty(interval)

    def _rows(self, new: Any) -> Rows:
        design = self._posterior.design
        return design if new is None else build_rows(design, as_frame(new))


def _warn(messages: Iterable[str], stacklevel: int) -> None:
    for message in messages:
        warnings.warn(message, JaxqrWarning, stacklevel=stacklevel)
