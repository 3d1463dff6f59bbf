"""A summary as text, and the printed fit."""

from math import floor, inf, isfinite, log10

import numpy as np
import pandas as pd

from jaxqr.analysis.view import FitView
from jaxqr.design import Design
from jaxqr.support.alignment import aligned, wrap


def summary_caption(summary: pd.DataFrame) -> str:
    """The caption of a summary, whose fixed effects may have another kind of interval than its other rows."""
    kind = summary.attrs["interval"]
    confidence = f"{100 * summary.attrs['level']:g}%"
    if kind == "posterior":
        return f"{confidence} posterior intervals"
    robust_rows = "fixed effects and loadings" if (summary["kind"] == "loading").any() else "fixed effects"
    return f"{confidence} intervals; {robust_rows}: {kind}; others: posterior"


def number(value: float, error: float | None = None) -> str:
    """Write a value to three decimals, or as many more as it takes to show its error, by default the value itself."""
    size = abs(error if error is not None and isfinite(error) else value)
    if not isfinite(size):
        return str(value)
    decimals = 3 if size >= 0.005 or size == 0 else 1 - floor(log10(size))
    if decimals <= 7 and abs(value) < 1e6:
        return f"{value:.{decimals}f}"
    digits = 3
    if 0 < size < abs(value) < inf:
        needed = 1 + floor(log10(abs(value))) - floor(log10(size))
        digits = min(max(needed, 3), 15)
    return f"{value:.{digits}e}"


def formatted(summary: pd.DataFrame) -> pd.DataFrame:
    """A summary's cells as text."""
    cells = summary.copy()
    for name in ("mean", "sd", "lower", "upper"):
        cells[name] = list(map(number, summary[name], summary["sd"]))
    for name, layout in {"quantile": "{:g}", "rhat": "{:.3f}", "ess": "{:.0f}"}.items():
        cells[name] = summary[name].map(layout.format)
    return cells


def _folded_cells(design: Design, summary: pd.DataFrame, source: str) -> pd.DataFrame:
    """The `formatted` cells, with one line for all of a large category's coefficients and their worst diagnostics."""
    owners = {design.terms[at]: design.term_of[at] for at in np.flatnonzero(design.is_folded)}
    is_folded = (summary["kind"] == "fixed") & summary["term"].isin(owners)
    folded = summary[is_folded]
    cells = [formatted(summary[~is_folded])]
    for (_, term), rows in folded.groupby(["quantile", folded["term"].map(owners)]):
        line = rows.head(1).assign(
            term=f"{term}: {len(rows):,} coefficients, see {source}",
            rhat=rows["rhat"].max(skipna=False),
            ess=rows["ess"].min(skipna=False),
        )
        cells.append(formatted(line).assign(mean="", sd="", lower="", upper=""))
    return pd.concat(cells).sort_index()


def cells_by_quantile(design: Design, summary: pd.DataFrame, source: str = "summary()") -> pd.DataFrame:
    """The printed cells, with what the quantiles share, if any, given once, at the end and under "all".

    `source` says where the reader can find the rows that are left out.
    """
    cells = _folded_cells(design, summary.reset_index(drop=True), source)
    if summary["rhat"].isna().all():  # No chain ran.
        cells = cells.drop(columns=["rhat", "ess"])
    shared_kinds = ["random", "smooth"] if summary.attrs.get("joint") else []
    is_shared = cells["kind"].isin(shared_kinds)
    shared = cells[is_shared].drop_duplicates("term").assign(quantile="all")
    return pd.concat([cells[~is_shared], shared])


def table_text(design: Design, summary: pd.DataFrame, source: str) -> str:
    """A summary under its caption, with a blank line between the quantiles."""
    cells = cells_by_quantile(design, summary, source)
    header, *lines = aligned(cells, left=("kind", "term"))
    blocks = pd.Series(lines).groupby(cells["quantile"].to_numpy(), sort=False).agg("\n".join)
    return f"{summary_caption(summary)}\n\n{header}\n" + "\n\n".join(blocks)


def describe(view: FitView, summary: pd.DataFrame, notes: list[str], source: str = "summary()") -> str:
    """What `print(fit)` shows; without notes, no heading for them."""
    lines = [_wrapped(f"{heading}:".ljust(11), text) for heading, text in view.facts.items()]
    lines += ["", table_text(view.design, summary, source)]
    if notes:
        lines += ["", "Notes:"]
        lines += [_wrapped("- ", note) for note in notes]
    return "\n".join(lines)


def _wrapped(lead: str, text: str) -> str:
    return "\n".join(wrap(text, 110, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False))
