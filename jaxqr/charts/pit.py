"""The probability integral transform: where in its predicted distribution each response lies."""

import numpy as np

from jaxqr.analysis.view import FitView
from jaxqr.charts.canvas import BLUE, GREY, Sheet, name_panel
from jaxqr.errors import InputError
from jaxqr.support.mentions import mention


def draw_pit(view: FitView) -> Sheet:
    """A histogram of the transform, which is flat if the predicted distributions are right.

    Responses may tie, so each is taken as uniform from P(Y < y) to P(Y <= y) (Czado, Gneiting and Held 2009).
    """
    ends = view.probability_integrals
    if ends is None:
        raise InputError(
            f"Only a joint fit has a whole distribution to transform the rows by. Fit with {mention('joint', True)}."
        )
    lower, upper = ends
    weights = view.design.weights
    noun = view.design.noun
    bins = 10 if len(weights) < 2000 else 20
    edges = np.linspace(0, 1, bins + 1)
    shares_below = []
    for edge in edges[1:-1]:
        part_below_edge = np.clip((edge - lower) / (upper - lower + 1e-15), 0, 1)
        shares_below.append(np.average(part_below_edge, weights=weights))
    density = np.diff([0, *shares_below, 1]) * bins

    given = ", given its subject's other rows" if view.design.groupings else ""
    caption = f"Where each {noun} lies in its predicted distribution{given}. The band is two standard errors."
    sheet = Sheet(1, caption, height=3.2)
    (panel,) = sheet.panels
    panel.bar(edges[:-1], density, 1 / bins, align="edge", color=BLUE, alpha=0.6, edgecolor="white")
    error = np.sqrt((bins - 1) / len(weights))  # The binomial standard error of a bar's height.
    panel.axhspan(1 - 2 * error, 1 + 2 * error, color=GREY, alpha=0.2, linewidth=0)
    panel.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
    panel.set(xlim=(0, 1), ylim=(0, None))
    name_panel(panel, x=f"Predicted probability of a lower {noun}", y="Density")
    return sheet
