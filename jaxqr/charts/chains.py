"""Traces and densities of the draws."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxqr.analysis.view import FitView
from jaxqr.charts.canvas import BLUE, GREY, SMALL, Sheet, name_panel
from jaxqr.charts.scales import DENSITY_CELLS, smoothed
from jaxqr.charts.selection import DEFAULT_PANELS, Terms, choose_quantile, choose_terms
from jaxqr.posterior.parameters import Parameter
from jaxqr.posterior.parameters import shown as shown_parameters

MOST_POINTS = 1000
LONG_TAIL = 30


def draw_traces(view: FitView, quantile: float | None = None, terms: Terms = None) -> Sheet:
    """A panel for each parameter, with its density in the right margin."""
    quantile = choose_quantile(view, quantile)
    found = shown_parameters(view.parameters)
    if terms is None:
        # Sigma and the variances mix worst, so it is the coefficients that give way.
        others = [each for each in found if each.kind != "fixed" and not each.term.startswith("cor(")]
        others = others[: DEFAULT_PANELS - 3]
        shown = [each for each in found if each.kind == "fixed"][: DEFAULT_PANELS - len(others)] + others
        remark = f" {len(shown)} of {len(found):,} parameters." * (len(shown) < len(found))
    else:
        names, remark = choose_terms(terms, [each.term for each in found])
        shown = [next(each for each in found if each.term == name) for name in names]
    replicates, length = found[0].draws.shape[1:]
    stride = -(-length // MOST_POINTS)
    thinned = f", one draw in {stride}" * (stride > 1)
    caption = f"Quantile {quantile:g}: the trace of each replicate{thinned}, and the density of all draws."
    if not view.is_sampled:
        caption = f"Quantile {quantile:g}: no chain ran, so these independent draws say nothing of convergence."
    sheet = Sheet(len(shown), caption + remark, 2.1)
    for panel, parameter in zip(sheet.panels, shown, strict=True):
        title, draws = _as_shown(parameter, view.quantiles.index(quantile))
        # A variance's rare excursions would flatten the rest of its trace.
        log = parameter.kind != "fixed" and draws.min() > 0 and draws.max() > LONG_TAIL * np.median(draws)
        for chain, colour in zip(draws, colormaps["viridis"](np.linspace(0, 0.85, replicates)), strict=True):
            panel.plot(np.arange(1, length + 1, stride), chain[::stride], color=colour, linewidth=0.4, alpha=0.6)
        panel.margins(x=0)
        panel.locator_params("x", nbins=4, prune="upper")
        name_panel(panel, title, "Draw", "Log scale" * bool(log))
        _density(panel.inset_axes((1.02, 0, 0.22, 1), sharey=panel), draws, log)
        if log:
            panel.set_yscale("log")
            panel.yaxis.set_major_formatter("{x:g}")
            panel.minorticks_off()
    return sheet


def _as_shown(parameter: Parameter, position: int) -> tuple[str, np.ndarray]:
    """The title and the draws. A random effect's SD is shown as the variance phi^2."""
    draws = parameter.draws[position].astype(float)
    if parameter.kind == "random" and parameter.term.startswith("sd("):
        return f"phi² = var{parameter.term.removeprefix('sd')}", draws**2
    if parameter.kind == "smooth":
        return f"edf of {parameter.term}", draws
    return "lambda²" if parameter.kind == "shrinkage" else parameter.term, draws


def _density(margin: Axes, draws: np.ndarray, log: bool) -> None:
    values = np.log(draws) if log else draws
    repeats, edges = np.histogram(values, DENSITY_CELLS)
    density = smoothed(repeats / values.size, edges[1] - edges[0], values)
    middles = (edges[:-1] + edges[1:]) / 2
    margin.fill_betweenx(np.exp(middles) if log else middles, density, color=BLUE, alpha=0.5, linewidth=0)
    margin.text(0, -0.04, "  Density", transform=margin.transAxes, verticalalignment="top", fontsize=SMALL, color=GREY)
    margin.set_xlim(left=0)
    margin.set_axis_off()
