"""Subjects, ranked by their influence or by their random effects."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxqr.analysis.inference.clusters import subjects
from jaxqr.analysis.view import FitView
from jaxqr.charts.canvas import BLUE, GREY, PALE_BLUE, SMALL, VERMILION, Sheet, name_panel, sentences, shorten
from jaxqr.charts.scales import linear_label
from jaxqr.charts.selection import DEFAULT_PANELS, Terms, choose_coefficients, choose_quantile, choose_terms
from jaxqr.errors import InputError
from jaxqr.support.checks import choice

NAMED_INFLUENCES = 3
MOST_NAMES = 60
SPACED_NAMES = 15
"""How many subjects a panel names, evenly spaced, if it has too many to name them all."""


def scaled_influence(view: FitView, factor: str | None = None) -> pd.DataFrame:
    """The table of `fit.influence`, with the column `errors`: each change in standard errors of `fit.summary()`."""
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
    """A panel for each term, of how its coefficient would change without each subject."""
    quantile = choose_quantile(view, quantile)
    chosen, remark = choose_coefficients(terms, view.design)
    table = scaled_influence(view, factor)
    factor_name = shorten(subjects(view.design, factor).name)
    table = table[table["quantile"] == quantile]
    caption = (
        f"Quantile {quantile:g}: how each coefficient would move, were one {factor_name} dropped. "
        "The largest moves are named, and given in standard errors (SE)."
    )
    sheet = Sheet(len(chosen), sentences(caption, remark))
    for panel, term in zip(sheet.panels, chosen, strict=True):
        ranked = table[table["term"] == term].sort_values("change", ignore_index=True)
        _draw_changes(panel, ranked)
        name_panel(panel, term, f"{factor_name}, ranked", "Change if dropped")
    return sheet


def draw_caterpillar(
    view: FitView, quantile: float | None, terms: Terms, factor: str | None, confidence: float
) -> Sheet:
    """A panel for each random effect of each factor."""
    quantile = choose_quantile(view, quantile)
    table = view.subject_effects(confidence)
    table = table[table["quantile"] == quantile]
    if factor is not None:
        factor = choice("factor", factor, table["factor"].unique())
        table = table[table["factor"] == factor]
    if terms is not None:
        chosen, _ = choose_terms(terms, list(table["term"].unique()))
        table = table[table["term"].isin(chosen)]
    effects = list(table.groupby(["factor", "term"], sort=False))
    remark = f"The first {DEFAULT_PANELS} of {len(effects)} effects." if len(effects) > DEFAULT_PANELS else ""
    effects = effects[:DEFAULT_PANELS]

    # A tall panel is bearable only in a single row.
    most_names = MOST_NAMES if len(effects) <= 3 else MOST_NAMES // 2
    name_counts = [len(rows) if len(rows) <= most_names else SPACED_NAMES for _, rows in effects]
    height = max(1 + 0.135 * max(name_counts), 3.4)
    caption = f"Quantile {quantile:g}: random effects, with {100 * confidence:g}% intervals from their draws."
    sheet = Sheet(len(effects), sentences(caption, remark), height)
    for panel, ((factor_name, term), rows) in zip(sheet.panels, effects, strict=True):
        all_named = len(rows) <= most_names
        _draw_effects(panel, rows.sort_values("mean"), all_named=all_named)
        y_name = shorten(factor_name)
        if not all_named:
            y_name += f" ({SPACED_NAMES} of {len(rows):,} named)"
        name_panel(panel, f"{term} | {factor_name}", linear_label("Effect", view.design), y_name)
    return sheet


def _draw_changes(panel: Axes, rows: pd.DataFrame) -> None:
    ranks = np.arange(1, len(rows) + 1)
    changes = rows["change"].to_numpy()
    panel.plot(ranks, changes, ".", color=BLUE, markersize=4, rasterized=len(rows) > 1000)
    named = np.argsort(-np.abs(changes))[:NAMED_INFLUENCES]
    panel.plot(ranks[named], changes[named], "o", color=VERMILION, markersize=4)
    panel.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
    reach = 1.15 * np.abs(changes).max() or 1  # Even if no change differs from zero, the axis needs a length.
    panel.set_ylim(-reach, reach)
    panel.locator_params("x", integer=True, nbins=4)
    # A rising curve leaves the top left and bottom right empty, so names stacked there never collide.
    rises = changes[named] > 0
    for slot, row in enumerate(named[rises]):
        _name_subject(panel, rows, row, place=(0.8, 0.93 - 0.11 * slot), alignment="right")
    for slot, row in enumerate(named[~rises]):
        _name_subject(panel, rows, row, place=(0.2, 0.07 + 0.11 * slot), alignment="left")


def _name_subject(panel: Axes, rows: pd.DataFrame, row: int, *, place: tuple[float, float], alignment: str) -> None:
    """Write a subject's name at a `place`, given in fractions of the panel, with a line to the subject's point."""
    line_start = (1.0, 0.5) if alignment == "right" else (0.0, 0.5)
    panel.annotate(
        f"{shorten(rows['subject'].iloc[row], 16)} ({rows['errors'].iloc[row]:+.2f} SE)",
        xy=(row + 1, rows["change"].iloc[row]),
        xytext=place,
        textcoords="axes fraction",
        horizontalalignment=alignment,
        verticalalignment="center",
        fontsize=SMALL,
        arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "relpos": line_start},
    )


def _draw_effects(panel: Axes, rows: pd.DataFrame, *, all_named: bool) -> None:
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
