"""Traces and densities of the draws."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxqr.analysis.view import FitView
from jaxqr.charts.canvas import BLUE, GREY, SMALL, Sheet, name_panel, sentences
from jaxqr.charts.scales import DENSITY_CELLS, smoothed
from jaxqr.charts.selection import DEFAULT_PANELS, Terms, choose_quantile, choose_terms, stride_for
from jaxqr.posterior.parameters import Parameter
from jaxqr.posterior.parameters import shown as shown_parameters

MOST_POINTS = 1000
LONG_TAIL = 30
"""A trace gets a log axis if its largest draw is over this many times its median."""


def draw_traces(view: FitView, quantile: float | None = None, terms: Terms = None) -> Sheet:
    """A panel for each parameter, with its density in the right margin."""
    quantile = choose_quantile(view, quantile)
    parameters = shown_parameters(view.parameters)
    shown, remark = _choose_parameters(parameters, terms)
    _, replicates, length = parameters[0].draws.shape
    stride = stride_for(length, MOST_POINTS)
    if view.is_sampled:
        thinned = f", one draw in {stride}" if stride > 1 else ""
        caption = f"Quantile {quantile:g}: the trace of each replicate{thinned}, and the density of all draws."
    else:
        caption = f"Quantile {quantile:g}: no chain ran, so these independent draws say nothing of convergence."
    sheet = Sheet(len(shown), sentences(caption, remark), height=2.1)
    colours = colormaps["viridis"](np.linspace(0, 0.85, replicates))
    for panel, parameter in zip(sheet.panels, shown, strict=True):
        title, draws = _as_shown(parameter, view.quantiles.index(quantile))
        # A variance's rare excursions would flatten the rest of its trace.
        log = parameter.kind != "fixed" and draws.min() > 0 and draws.max() > LONG_TAIL * np.median(draws)
        for chain, colour in zip(draws, colours, strict=True):
            panel.plot(np.arange(1, length + 1, stride), chain[::stride], color=colour, linewidth=0.4, alpha=0.6)
        panel.margins(x=0)
        panel.locator_params("x", nbins=4, prune="upper")
        name_panel(panel, title, "Draw", "Log scale" if log else "")
        margin = panel.inset_axes((1.02, 0, 0.22, 1), sharey=panel)
        _draw_density(margin, draws, log)
        if log:
            panel.set_yscale("log")
            panel.yaxis.set_major_formatter("{x:g}")
            panel.minorticks_off()
    return sheet


def _choose_parameters(parameters: list[Parameter], terms: Terms) -> tuple[list[Parameter], str]:
    """The parameters asked for, or else some of each kind, with a remark for the caption if that leaves some out."""
    if terms is not None:
        all_names = [each.term for each in parameters]
        names, remark = choose_terms(terms, all_names)
        return [parameters[all_names.index(name)] for name in names], remark
    fixed = [each for each in parameters if each.kind == "fixed"]
    others = [each for each in parameters if each.kind != "fixed" and not each.term.startswith("cor(")]
    # Sigma and the variances mix worst, so they may take all panels but three.
    others = others[: DEFAULT_PANELS - 3]
    shown = fixed[: DEFAULT_PANELS - len(others)] + others
    remark = f"{len(shown)} of {len(parameters):,} parameters." if len(shown) < len(parameters) else ""
    return shown, remark


def _as_shown(parameter: Parameter, p_index: int) -> tuple[str, np.ndarray]:
    """A parameter's title, and its draws at one quantile. A random effect's SD is shown as the variance phi^2."""
    draws = parameter.draws[p_index].astype(float)
    if parameter.kind == "random" and parameter.term.startswith("sd("):
        return f"phi² = var{parameter.term.removeprefix('sd')}", draws**2
    if parameter.kind == "smooth":
        return f"edf of {parameter.term}", draws
    if parameter.kind == "shrinkage":
        return "lambda²", draws
    return parameter.term, draws


def _draw_density(margin: Axes, draws: np.ndarray, log: bool) -> None:
    values = np.log(draws) if log else draws
    repeats, edges = np.histogram(values, DENSITY_CELLS)
    density = smoothed(repeats / values.size, edges[1] - edges[0], values)
    middles = (edges[:-1] + edges[1:]) / 2
    margin.fill_betweenx(np.exp(middles) if log else middles, density, color=BLUE, alpha=0.5, linewidth=0)
    margin.text(0, -0.04, "  Density", transform=margin.transAxes, verticalalignment="top", fontsize=SMALL, color=GREY)
    margin.set_xlim(left=0)
    margin.set_axis_off()
