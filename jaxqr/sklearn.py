"""jaxqr as a scikit-learn regressor. It needs scikit-learn, which `pip install ".[sklearn]"` adds."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxqr.analysis.prediction.quantiles import UNSEEN
from jaxqr.api import fitting
from jaxqr.design.response.bounds import Bound
from jaxqr.errors import InputError
from jaxqr.mcmc.priors import Prior
from jaxqr.support.checks import choice, probability
from jaxqr.table import as_frame

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics import mean_pinball_loss
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError("jaxqr.sklearn needs scikit-learn 1.8 or later: pip install --upgrade scikit-learn") from error

__all__ = ["QuantileMixedRegressor"]


class QuantileMixedRegressor(RegressorMixin, BaseEstimator):
    """Predicts one quantile of `y` from the columns of a DataFrame.

    An array's columns are called `x0`, `x1` and so on. The other arguments are the options of `jaxqr.fit`, and one
    that is `None` has its default there.

    Args:
        formula: The right side of a formula, such as `"~ x + (1 | id)"`. Its left side is the `y` given to `fit`.
        quantile: The quantile level.
        unseen: What to predict for a subject that the fit never saw: the quantile of the `"population"`, which has
            the lower pinball loss, or that of a `"typical"` subject.

    Attributes:
        fit_: The `jaxqr.Fit`, for intervals, plots and all else.
        coef_: The fixed effects as a Series by term, the intercept among them. It has no entry for each column of `X`,
            so scikit-learn's feature selectors cannot use it.

    Examples:
        >>> from jaxqr.sklearn import QuantileMixedRegressor
        >>> trial = jaxqr.datasets.progabide()
        >>> X = trial[["treatment", "visit", "subject"]]
        >>> regressor = QuantileMixedRegressor("~ treatment + visit + (1 | subject)", quantile=0.75)
        >>> regressor.fit(X, trial["seizures"]).predict(X).shape
        (236,)
    """

    def __init__(
        self,
        formula: str = "~ .",
        quantile: float = 0.5,
        *,
        unseen: str = "population",
        joint: bool = False,
        response: str = "count",
        bounds: Sequence[Bound] | None = None,
        exposure: str | None = None,
        cluster: str | Sequence[str] | None = None,
        weights: str | None = None,
        weight_type: str | None = None,
        prior: str | Prior = "normal",
        smoothing: str = "jitter",
        zeta: float | None = None,
        sampler: str = "blocked",
        correction: str | None = None,
        replicates: int | None = None,
        draws: int | str | None = None,
        warmup: int | None = None,
        thin: int = 1,
        effect_draws: int | None = None,
        target_ess: float | None = None,
        max_draws: int | None = None,
        seed: int = 0,
        dtype: str = "float64",
        shard: str = "auto",
        progress: bool | None = False,
        method: str = "auto",
    ) -> None:
        # scikit-learn asks that each argument be kept untouched, under its own name.
        self.__dict__.update({name: value for name, value in locals().items() if name != "self"})

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. `y` and `sample_weight` go with the rows of `X` by position."""
        options = {name: value for name, value in self.get_params().items() if value is not None}
        formula = options.pop("formula", None)
        quantile = probability("quantile", options.pop("quantile", None))
        choice("unseen", options.pop("unseen", None), UNSEEN)
        if not isinstance(formula, str) or ("~" in formula and not formula.lstrip().startswith("~")):
            raise InputError(f'The formula must have no left side, as in "~ x + (1 | id)", not {formula!r}.')
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        table, response = _with_column(self._table(X, reset=True), y, "y")
        if sample_weight is not None:
            if "weights" in options:
                raise InputError("Give sample_weight or the column of weights, and not both.")
            table, options["weights"] = _with_column(table, sample_weight, "sample_weight")
        terms = formula.lstrip().removeprefix("~").strip()
        try:
            self.fit_ = fitting.fit(f"`{response}` ~ {terms}", table, quantiles=quantile, **options)
        except InputError as error:
            if hasattr(self, "feature_names_in_") or error.absent_column is None:
                raise
            advice = 'X has no names. In a Pipeline, keep them with set_output(transform="pandas").'
            raise error.reworded(f"{error} {advice}") from error
        return self

    @property
    def coef_(self) -> pd.Series:
        check_is_fitted(self)
        return self.fit_.coef().iloc[:, 0]

    def predict(self, X: Any) -> np.ndarray:
        """Each row's quantile, in the units of `y`."""
        check_is_fitted(self)
        unseen = self.get_params(deep=False)["unseen"]
        table = self._table(X, reset=False)
        return self.fit_.predict(table, unseen=unseen).to_numpy(float)[:, 0]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Minus the mean pinball loss, so that higher is better. Scores at different quantiles are not comparable."""
        predicted = self.predict(X)
        if np.isnan(predicted).any():
            raise InputError("Some rows have no lag, and so no prediction to score. Use jaxqr.cross_validate.")
        quantile = self.fit_.quantiles[0]
        return -float(mean_pinball_loss(y, predicted, sample_weight=sample_weight, alpha=quantile))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # The checks expect an R^2 over 0.5, and this score is never positive.
        tags.target_tags.positive_only = self.get_params(deep=False)["response"] == "count"
        return tags

    def _table(self, X: Any, *, reset: bool) -> pd.DataFrame:
        """`X` with named columns. `reset` says whether to learn its columns, or check them against the fit's."""
        if hasattr(X, "columns"):
            table = validate_data(self, as_frame(X), reset=reset, skip_check_array=True)
            if all(isinstance(name, str) for name in table.columns):
                return table
        values = validate_data(self, X, reset=reset, ensure_min_samples=2 if reset else 1)
        names = getattr(self, "feature_names_in_", [f"x{position}" for position in range(values.shape[1])])
        return pd.DataFrame(values, columns=names)


def _with_column(table: pd.DataFrame, values: Any, default_name: str) -> tuple[pd.DataFrame, str]:
    """The table with these values as a column, and that column's name.

    A column that holds them already under their name is used as it is, so that `~ .` does not take y for a covariate.
    """
    own_name = getattr(values, "name", None)
    fits_in_formula = isinstance(own_name, str) and own_name != "" and "`" not in own_name
    name = str(own_name) if fits_in_formula else default_name
    values = column_or_1d(values, warn=True, input_name=default_name)
    check_consistent_length(table, values)
    if name in table and pd.Series(table[name].to_numpy()).equals(pd.Series(values)):
        return table, name
    # A formula finds a column whatever its letter case.
    taken = {each.lower() for each in table.columns}
    while name.lower() in taken:
        name += "_"
    return table.assign(**{name: values}), name
