"""A fit in words."""

from collections.abc import Iterator
from math import floor, inf, isfinite, log10

import numpy as np
import pandas as pd

from jaxqr.analysis.prediction.scales import transformation_to
from jaxqr.analysis.view import FitView
from jaxqr.design import Design
from jaxqr.design.scaling import FINEST
from jaxqr.mcmc.priors.smooths import SMOOTH_SCALE
from jaxqr.runner.settings import Settings
from jaxqr.support.alignment import aligned, wrap


def design_facts(design: Design) -> dict[str, str]:
    """The formula, the data, the response and the smooths in words, each under its heading."""
    data = [f"{len(design.y):,} rows"]
    data += [f"{len(each.levels):,} levels of {each.name}" for each in design.named_units]
    if design.options.weights:
        kind = f"{design.options.weight_type} weights" if design.options.weight_type else "weights"
        data.append(f"{kind} {design.options.weights}")
    if design.options.exposure:
        data.append(f"exposure {design.options.exposure}")
    facts = {"Formula": design.formula, "Data": ", ".join(data)}
    response = [*_measurement(design), *_bounds(design)]
    if response:
        facts["Response"] = "; ".join(response)
    if design.smooths:
        facts["Smooths"] = _smooths(design)
    return facts


def _smooths(design: Design) -> str:
    limits: dict[str, str] = {}
    # Of a term's curves, the widest comes last, and so is the one that is kept.
    for each in sorted(design.smooths, key=lambda each: len(each.columns)):
        cycle = f", and repeats every {np.ptp(each.spline.knots):.6g}" if each.spline.is_cyclic else ""
        limits[each.term.name] = f"{each.term.name} has up to {len(each.columns)}{cycle}"
    return f"the table gives their effective degrees of freedom, of which a line has 1. {'; '.join(limits.values())}"


def smooth_priors(design: Design) -> list[str]:
    return [f"smooths' SDs ~ HalfCauchy({SMOOTH_SCALE:g})"] if design.smooths else []


def _measurement(design: Design) -> Iterator[str]:
    if design.grid is not None:
        yield f"a measurement, with {design.parsed.response.columns[0]} taken as rounded to {design.grid.step:.3g}"
        for end in design.grid.open_ends(design.y):
            yield f"{end.value:.7g} stands for that or {end.beyond}, in {np.sum(end.rows):,} rows"
    elif design.is_measured:
        is_rounded = design.scaling.step > FINEST * design.scaling.unit
        yield f"a measurement, taken as rounded to {design.scaling.step:.3g}" if is_rounded else "a measurement"


def _bounds(design: Design) -> Iterator[str]:
    if design.bounds is None:
        return
    at_each = [int(np.sum(design.y == each)) for each in design.bounds]
    transformation = transformation_to(design, "response") if design.is_measured else None
    if transformation and transformation.falls:  # The column's lower bound is then the left side's upper one.
        at_each.reverse()
    for end, bound, rows in zip(("lower", "upper"), design.options.bounds or (), at_each, strict=True):
        if bound is not None:
            shown = bound if isinstance(bound, str) else f"{bound:.10g}"
            yield f"{end} bound {shown}, with {rows:,} rows at it"


def prior_units(design: Design, columns: str) -> str:
    """What the prior acts on."""
    if not design.is_measured:
        return f"{columns} columns"
    scaling = design.scaling
    return f"{columns} columns, with the response less {scaling.origin:.10g} and in units of {scaling.unit:.4g}"


def describe_run(settings: Settings, draws: int) -> str:
    replicates = f"{settings.replicates} replicates" if settings.replicates > 1 else "1 replicate"
    thinned = f", thinned by {settings.thin}" if settings.thin > 1 else ""
    length = f"{draws:,} draws{thinned} after {settings.warmup:,} warm-up"
    return f"{replicates} of {length}, seed {settings.seed}, {settings.dtype}"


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
