"""Plots of responses and of fits. Each returns a matplotlib Figure that pyplot does not hold.

A plot of one quantile takes `quantile`, by default the fitted one nearest the median. `terms` is one name or several,
as `fit.summary()` spells them. A plot of a fit that has not converged warns.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxqr.analysis.caveats import with_caveats
from jaxqr.api.options import DefaultWord
from jaxqr.api.result import Fit, view_of
from jaxqr.charts.canvas import Sheet
from jaxqr.charts.chains import draw_traces
from jaxqr.charts.coverage import draw_calibration
from jaxqr.charts.effects import draw_effects
from jaxqr.charts.paths import draw_coefficients
from jaxqr.charts.pit import draw_pit
from jaxqr.charts.predictions import draw_fan
from jaxqr.charts.residuals import draw_residuals
from jaxqr.charts.response import draw_response
from jaxqr.charts.selection import Terms
from jaxqr.charts.smooths import draw_smooths
from jaxqr.charts.subjects import draw_caterpillar, draw_influence

__all__ = [
    "calibration",
    "caterpillar",
    "coefficients",
    "effects",
    "fan",
    "influence",
    "pit",
    "residuals",
    "response",
    "smooth",
    "traces",
]

TYPICAL = DefaultWord("typical")
"""The default of `unseen` in `fan`. It is told from a typed "typical", since with `subject` it means "population"."""


def response(data: Any, column: str, *, log: bool | None = None) -> Figure:
    """The histogram and density of counts or measurements. By default, a long tail gets a log axis.

    Examples:
        >>> figure = jaxqr.plots.response(jaxqr.datasets.progabide(), "seizures")
    """
    return draw_response(data, column, log).finish()


def traces(fit: Fit, quantile: float | None = None, terms: Terms = None) -> Figure:
    """Traces and densities of the coefficients, sigma, each random effect's variance phi^2, and lambda^2.

    Examples:
        >>> figure = jaxqr.plots.traces(fit, 0.75, ["treatment", "visit"])
    """
    return _plot(draw_traces, fit, quantile, terms)


def coefficients(
    fit: Fit, terms: Terms = None, *, level: float = 0.95, interval: str = "robust", simultaneous: bool = False
) -> Figure:
    """The fixed effects against the quantile level, with the intervals that `fit.summary` gives for these options.

    Examples:
        >>> figure = jaxqr.plots.coefficients(fit, "treatment", level=0.9)
    """
    return _plot(draw_coefficients, fit, terms, level, interval, simultaneous)


def effects(table: Any, against: str | None = None, *, reference: Any = None) -> Figure:
    """Any table of estimates with their intervals, such as that of `population_effects`, `pairwise` or `pool`.

    Args:
        against: The column along the horizontal axis. By default it is one of `at` or `by` that varies, or else the
            quantile level. `"comparison"` and `"term"` give the levels of a numeric category, such as event times.
        reference: A place on that axis to mark. That of marginal effects is found by itself.

    Examples:
        >>> table = fit.population_effects("treatment")
        >>> figure = jaxqr.plots.effects(table)
    """
    return draw_effects(table, against, reference).finish()


def influence(fit: Fit, quantile: float | None = None, terms: Terms = None, *, factor: str | None = None) -> Figure:
    """How each coefficient would move without each subject, as in `fit.influence(factor)`.

    Examples:
        >>> figure = jaxqr.plots.influence(fit, terms="treatment")
    """
    return _plot(draw_influence, fit, quantile, terms, factor)


def caterpillar(
    fit: Fit, quantile: float | None = None, terms: Terms = None, *, factor: str | None = None, level: float = 0.95
) -> Figure:
    """The ranked random effects of every grouping factor, or of one, as in `fit.subject_effects(level)`.

    Examples:
        >>> figure = jaxqr.plots.caterpillar(fit, 0.75)
    """
    return _plot(draw_caterpillar, fit, quantile, terms, factor, level)


def fan(
    fit: Fit,
    covariate: str,
    *,
    at: Mapping[str, Any] | None = None,
    unseen: str = TYPICAL,
    level: float = 0.95,
    interval: str = "robust",
    log: bool | None = None,
    subject: Any = None,
) -> Figure:
    """A new subject's predicted quantiles over one column, with their intervals and the data.

    Args:
        at: Values for other columns. The rest are held at their median or, if discrete, their commonest value.
        unseen: By default `"typical"`, a subject whose effects are zero. `"population"` integrates the effects out.
        log: Whether the responses have a log axis. By default, if their tail is long.
        subject: One fitted subject, whose own values are drawn on top. The other columns are then held at that
            subject's values, and `unseen` is by default `"population"`, which makes a centile chart.

    Examples:
        >>> figure = jaxqr.plots.fan(fit, "visit", at={"treatment": 1}, unseen="population")
    """
    if subject is not None and isinstance(unseen, DefaultWord):
        unseen = "population"
    return _plot(draw_fan, fit, covariate, at, unseen, level, interval, log, subject)


def smooth(
    fit: Fit, terms: str | Sequence[str] | None = None, *, level: float = 0.95, interval: str = "robust"
) -> Figure:
    """The curves of the `s()` terms at each quantile, with their bands, as in `fit.smooths`.

    Examples:
        >>> growth = jaxqr.fit("weight ~ s(day) + (1 | chick)", jaxqr.datasets.chicks(), response="continuous")
        >>> figure = jaxqr.plots.smooth(growth)
    """
    return _plot(draw_smooths, fit, terms, level, interval)


def calibration(fit_or_table: Fit | pd.DataFrame) -> Figure:
    """Bars from P(y < q) to P(y <= q) against p: in sample from a fit, or held out from `cross_validate`'s table.

    Examples:
        >>> figure = jaxqr.plots.calibration(fit)
    """
    if isinstance(fit_or_table, Fit):
        return draw_calibration(fit_or_table.calibration(), held_out=False).finish()
    return draw_calibration(fit_or_table, held_out=True).finish()


def pit(fit: Fit) -> Figure:
    """A joint fit's probability integral transform: a histogram that is flat if its distributions are right.

    Examples:
        >>> figure = jaxqr.plots.pit(fit)
    """
    return _plot(draw_pit, fit)


def residuals(fit: Fit, against: Any = None, *, seed: int = 0) -> Figure:
    """A joint fit's `residuals` beside their Q-Q plot.

    They are drawn against a typical subject's prediction, or `against` a covariate or time: the name of a column that
    the model reads, or a Series on the index of the fitted table.

    Examples:
        >>> figure = jaxqr.plots.residuals(fit, against="visit")
    """
    return _plot(draw_residuals, fit, against, seed)


def _plot(draw: Callable[..., Sheet], fit: Fit, *arguments: Any) -> Figure:
    """Draw a chart of a fit, with the warnings that go with any of its numbers."""
    view = view_of(fit)
    return with_caveats(view, lambda: draw(view, *arguments).finish())
