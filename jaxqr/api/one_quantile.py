"""What `fit.at(0.5)` returns: one quantile of a fit, shaped like the single models that other packages expect."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxqr.analysis import text
from jaxqr.analysis.caveats import methods_with_caveats
from jaxqr.analysis.inference import estimates
from jaxqr.analysis.inference.intervals import t_inference
from jaxqr.analysis.view import FitView
from jaxqr.errors import silenced, warn, without_repeats


@methods_with_caveats(lambda fit: fit._view, exempt=set())
@dataclass(frozen=True, eq=False, repr=False)
class QuantileFit:
    """One quantile level of a fit. Get one from `Fit.at`.

    `jaxqr.maketables.ETable` takes a list of these, and gives each a column.
    """

    _view: FitView
    _position: int
    _interval: str
    _is_escaped: bool = False
    """Whether the regression table that holds this column escapes its names for LaTeX."""

    @property
    def quantile(self) -> float:
        """The quantile level that this fit is of."""
        return self._view.quantiles[self._position]

    def coef(self) -> pd.Series:
        """The fixed effects, by term. Smooths are left out.

        Examples:
            >>> list(fit.at(0.5).coef().index)
            ['Intercept', 'treatment', 'visit']
        """
        return estimates.coefficients(self._view.intervals(self._interval)).iloc[:, self._position]

    def vcov(self) -> pd.DataFrame:
        """The covariance of `coef()`. Its `attrs` hold the degrees of freedom, as those of `Fit.vcov` do.

        Examples:
            >>> standard_error = fit.at(0.5).vcov().loc["treatment", "treatment"] ** 0.5
        """
        return estimates.covariance_at(self._view.intervals(self._interval), self._position)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """This quantile's rows of `Fit.summary`.

        Examples:
            >>> table = fit.at(0.75).summary(level=0.9)
        """
        return self._own_rows(self._view.summary(level, self._interval))

    def __repr__(self) -> str:
        with silenced():  # The notes say the same.
            return text.describe(self._view, self.summary(), self._view.notes)

    def _own_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[table["quantile"] == self.quantile].reset_index(drop=True)

    # The rest is maketables' plug-in format.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        self._warn_of_latex()
        with without_repeats():
            fixed = self.summary().query("kind == 'fixed'").set_index("term")
            intervals = self._view.intervals(self._interval)
        degrees = intervals.term_degrees[self._position, self._view.design.is_shown]
        tests = t_inference(fixed["mean"], fixed["sd"] ** 2, degrees, 0.95)
        table = fixed.assign(t=fixed["mean"] / fixed["sd"], p=tests["p_value"])
        table = table.rename(columns={"mean": "b", "sd": "se", "lower": "ci95l", "upper": "ci95u"})
        return table[["b", "se", "t", "p", "ci95l", "ci95u"]]

    @property
    def __maketables_depvar__(self) -> str:
        return f"{self._view.design.response}, quantile {self.quantile:g}"

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [*self._variation(), "N", *self._levels()]

    def __maketables_stat__(self, key: str) -> Any:
        with silenced():
            intervals = self._view.intervals(self._interval)
        statistics: dict[str, Any] = {"quantile": self.quantile, "N": len(self._view.design.y)}
        if intervals.robust:
            # Under two-way clusters, a third way is the intersection of the two that the user named.
            clusters = [way.clusters for way in intervals.ways[:2]]
            statistics["n_clusters"] = min(each.count for each in clusters)
            statistics["se_type"] = "by: " + "+".join(each.units.name for each in clusters)
        else:
            statistics["se_type"] = "posterior"
        statistics |= self._variation() | self._levels()
        return statistics.get(key)

    def _warn_of_latex(self) -> None:
        """Warn of a name with % or $, which can change a table in silence. LaTeX stops at its other special signs."""
        names = [*self._view.design.shown_terms, self.__maketables_depvar__, *self.__maketables_default_stat_keys__]
        misread = [name for name in names if "%" in name or "$" in name]
        if misread and not self._is_escaped:
            warn(f"In LaTeX, maketables would take {misread[0]!r} for code. jaxqr.maketables.ETable keeps it as text.")

    def _variation(self) -> dict[str, float]:
        """The random effects' SDs and correlations, a joint fit's loading, and the smooths' degrees of freedom."""
        rows = self._own_rows(self._view.table).query("kind in ('random', 'loading', 'smooth')")
        # LaTeX would set the bar as a dash.
        names = rows["term"].str.replace(" | ", " by ", regex=False)
        names = names.mask(rows["kind"] == "smooth", "df of " + names)
        return dict(zip(names, rows["mean"], strict=True))

    def _levels(self) -> dict[str, int]:
        return {f"Levels of {each.name}": len(each.levels) for each in self._view.design.named_units}
