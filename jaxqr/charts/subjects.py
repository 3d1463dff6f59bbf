"""Subjects, ranked by their influence or by their random effects."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxqr.analysis.inference.clusters import subjects
from jaxqr.analysis.view import FitView
from jaxqr.charts.canvas import BLUE, GREY, PALE_BLUE, SMALL, VERMILION, Sheet, name_panel, shorten
from jaxqr.charts.scales import linear_label
from jaxqr.charts.selection import DEFAULT_PANELS, Terms, choose_coefficients, choose_quantile, choose_terms
from jaxqr.errors import InputError
from jaxqr.support.checks import choice

NAMED_INFLUENCES = 3
MOST_NAMES = 60
SPACED_NAMES = 15


def scaled_influence(view: FitView, factor: str | None = None) -> pd.DataFrame:
    """`fit.influence`, with each change also as `errors`, in the standard errors of `fit.summary()`."""
    table = view.influence(factor)
    summary = view.summary(0.95, "robust")
    if not np.isfinite(table["change"]).all():
        raise InputError("The subjects' influence overflowed or is undefined, as the fit's standard errors are.")
    errors = summary.loc[summary["kind"] == "fixed", ["quantile", "term", "sd"]]
    table = table.merge(errors, on=["quantile", "term"], how="left")
    return table.assign(errors=table["change"] / table["sd"])


def draw_influence(
    view: FitView, quantile: float | None = None, terms: Terms = None, factor: str | None = None
) -> Sheet:
    """A panel for each term."""
    quantile = choose_quantile(view, quantile)
    chosen, remark = choose_coefficients(terms, view.design)
    table = scaled_influence(view, factor)
    unit = shorten(subjects(view.design, factor).name)
    table = table[table["quantile"] == quantile]
    caption = (
        f"Quantile {quantile:g}: how each coefficient would move, were one {unit} dropped. "
        f"The largest moves are named, and given in standard errors (SE).{remark}"
    )
    sheet = Sheet(len(chosen), caption)
    for panel, term in zip(sheet.panels, chosen, strict=True):
        _changes(panel, table[table["term"] == term].sort_values("change", ignore_index=True))
        name_panel(panel, term, f"{unit}, ranked", "Change if dropped")
    return sheet


def draw_caterpillar(
    view: FitView, quantile: float | None, terms: Terms, factor: str | None, confidence: float
) -> Sheet:
    """A panel for each random effect of each factor."""
    quantile = choose_quantile(view, quantile)
    table = view.subject_effects(confidence)
    table = table[table["quantile"] == quantile]
    if factor is not None:
        table = table[table["factor"] == choice("factor", factor, table["factor"].unique())]
    if terms is not None:
        table = table[table["term"].isin(choose_terms(terms, list(table["term"].unique()))[0])]
    effects = list(table.groupby(["factor", "term"], sort=False))
    remark = f" The first {DEFAULT_PANELS} of {len(effects)} effects." * (len(effects) > DEFAULT_PANELS)
    effects = effects[:DEFAULT_PANELS]
    # A tall panel is bearable only in a single row.
    most_names = MOST_NAMES if len(effects) <= 3 else MOST_NAMES // 2
    names = max(len(rows) if len(rows) <= most_names else SPACED_NAMES for _, rows in effects)
    caption = f"Quantile {quantile:g}: random effects, with {100 * confidence:g}% intervals from their draws.{remark}"
    sheet = Sheet(len(effects), caption, max(1 + 0.135 * names, 3.4))
    for panel, ((name, term), rows) in zip(sheet.panels, effects, strict=True):
        _effects(panel, rows.sort_values("mean"), all_named=len(rows) <= most_names)
        unit = shorten(name) + f" ({SPACED_NAMES} of {len(rows):,} named)" * (len(rows) > most_names)
        name_panel(panel, f"{term} | {name}", linear_label("Effect", view.design), unit)
    return sheet


def _changes(panel: Axes, rows: pd.DataFrame) -> None:
    ranks = np.arange(1, len(rows) + 1)
    changes = rows["change"].to_numpy()
    panel.plot(ranks, changes, ".", color=BLUE, markersize=4, rasterized=len(rows) > 1000)
    named = np.argsort(-np.abs(changes))[:NAMED_INFLUENCES]
    panel.plot(ranks[named], changes[named], "o", color=VERMILION, markersize=4)
    panel.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
    reach = 1.15 * np.abs(changes).max() or 1
    panel.set_ylim(-reach, reach)
    panel.locator_params("x", integer=True, nbins=4)
    # A rising curve leaves the top left and bottom right empty, so names stacked there never collide.
    for rising in (True, False):
        for slot, row in enumerate(named[(changes[named] > 0) == rising]):
            panel.annotate(
                f"{shorten(rows['subject'].iloc[row], 16)} ({rows['errors'].iloc[row]:+.2f} SE)",
                (ranks[row], changes[row]),
                (0.8, 0.93 - 0.11 * slot) if rising else (0.2, 0.07 + 0.11 * slot),
                textcoords="axes fraction",
                horizontalalignment="right" if rising else "left",
                verticalalignment="center",
                fontsize=SMALL,
                arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "relpos": (float(rising), 0.5)},
            )


def _effects(panel: Axes, rows: pd.DataFrame, *, all_named: bool) -> None:
    places = np.arange(len(rows))
    crowded = len(rows) > 300
    panel.plot(rows["mean"].to_numpy(), places, "o", color=BLUE, markersize=3.5 if all_named else 1, rasterized=crowded)
    width = 1.2 if all_named else 0.4
    panel.hlines(places, rows["lower"], rows["upper"], color=PALE_BLUE, linewidth=width, zorder=1, rasterized=crowded)
    panel.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
    named = places if all_named else np.linspace(0, len(rows) - 1, SPACED_NAMES).round().astype(int)
    panel.set_yticks(named, [shorten(each, 16) for each in rows["subject"].iloc[named]], fontsize=SMALL - 1)
    margin = max(0.7, 0.02 * len(rows))
    panel.set_ylim(-margin, len(rows) - 1 + margin)
