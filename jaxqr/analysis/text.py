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
    headings = {"weights": f"{design.recipe['weight_type'] or ''} weights".strip(), "exposure": "exposure"}
    data = [
        f"{len(design.y):,} rows",
        *(f"{len(each.levels):,} levels of {each.name}" for each in design.named_units),
        *(f"{heading} {design.recipe[name]}" for name, heading in headings.items() if design.recipe[name]),
    ]
    response = [*_measurement(design), *_bounds(design)]
    return {
        "Formula": design.formula,
        "Data": ", ".join(data),
        **({"Response": "; ".join(response)} if response else {}),
        **({"Smooths": _smooths(design)} if design.smooths else {}),
    }


def _smooths(design: Design) -> str:
    limits: dict[str, str] = {}
    for each in sorted(design.smooths, key=lambda each: len(each.columns)):
        cycle = f", and repeats every {np.ptp(each.spline.knots):.6g}" * each.spline.is_cyclic
        limits[each.term.name] = f"{each.term.name} has up to {len(each.columns)}{cycle}"
    return f"the table gives their effective degrees of freedom, of which a line has 1. {'; '.join(limits.values())}"


def smooth_priors(design: Design) -> list[str]:
    return [f"smooths' SDs ~ HalfCauchy({SMOOTH_SCALE:g})"] * bool(design.smooths)


def _measurement(design: Design) -> Iterator[str]:
    if design.grid is not None:
        yield f"a measurement, with {design.parsed.response.columns[0]} taken as rounded to {design.grid.step:.3g}"
        for end in design.grid.open_ends(design.y):
            yield f"{end.value:.7g} stands for that or {end.beyond}, in {np.sum(end.rows):,} rows"
    elif design.is_measured:
        is_rounded = design.scaling.step > FINEST * design.scaling.unit
        yield "a measurement" + f", taken as rounded to {design.scaling.step:.3g}" * is_rounded


def _bounds(design: Design) -> Iterator[str]:
    if design.bounds is not None:
        flips = (transformation := transformation_to(design, "response" * design.is_measured)) and transformation.falls
        at_each = [int(np.sum(design.y == each)) for each in design.bounds[:: -1 if flips else 1]]
        for end, bound, rows in zip(("lower", "upper"), design.recipe["bounds"], at_each, strict=True):
            if bound is not None:
                yield f"{end} bound {bound if isinstance(bound, str) else f'{bound:.10g}'}, with {rows:,} rows at it"


def prior_units(design: Design, columns: str) -> str:
    """What the prior acts on."""
    if not design.is_measured:
        return f"{columns} columns"
    origin, unit, _ = design.scaling
    return f"{columns} columns, with the response less {origin:.10g} and in units of {unit:.4g}"


def describe_run(settings: Settings, draws: int) -> str:
    replicates = f"{settings.replicates} replicate{'s' * (settings.replicates > 1)}"
    thinned = f", thinned by {settings.thin}" if settings.thin > 1 else ""
    length = f"{draws:,} draws{thinned} after {settings.warmup:,} warm-up"
    return f"{replicates} of {length}, seed {settings.seed}, {settings.dtype}"


def interval_caption(summary: pd.DataFrame) -> str:
    """Which intervals a summary shows."""
    kind = summary.attrs["interval"]
    confidence = f"{100 * summary.attrs['level']:g}%"
    robust = "fixed effects and loadings" if (summary["kind"] == "loading").any() else "fixed effects"
    return (
        f"{confidence} posterior intervals"
        if kind == "posterior"
        else f"{confidence} intervals; {robust}: {kind}; others: posterior"
    )


def number(value: float, error: float | None = None) -> str:
    """Three decimals, or as many more as it takes to show its error, by default the value itself."""
    size = abs(error if error is not None and isfinite(error) else value)
    if not isfinite(size):
        return str(value)
    decimals = 3 if size >= 0.005 or size == 0 else 1 - floor(log10(size))
    if decimals <= 7 and abs(value) < 1e6:
        return f"{value:.{decimals}f}"
    digits = 1 + floor(log10(abs(value))) - floor(log10(size)) if 0 < size < abs(value) < inf else 3
    return f"{value:.{min(max(digits, 3), 15)}e}"


def formatted(summary: pd.DataFrame) -> pd.DataFrame:
    """A summary's cells as text."""
    numbers = {name: list(map(number, summary[name], summary["sd"])) for name in ("mean", "sd", "lower", "upper")}
    layouts = {"quantile": "{:g}", "rhat": "{:.3f}", "ess": "{:.0f}"}
    return summary.assign(**numbers, **{name: summary[name].map(each.format) for name, each in layouts.items()})


def _folded_cells(design: Design, summary: pd.DataFrame, source: str) -> pd.DataFrame:
    """`formatted`, with one line for the coefficients of a category of many levels, and their worst diagnostics."""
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
    is_shared = cells["kind"].isin(["random", "smooth"]) & summary.attrs.get("joint", False)
    return pd.concat([cells[~is_shared], cells[is_shared].drop_duplicates("term").assign(quantile="all")])


def table_text(design: Design, summary: pd.DataFrame, source: str) -> str:
    """A summary under its caption, with a blank line between the quantiles."""
    cells = cells_by_quantile(design, summary, source)
    header, *lines = aligned(cells, left=("kind", "term"))
    blocks = pd.Series(lines).groupby(cells["quantile"].to_numpy(), sort=False).agg("\n".join)
    return f"{interval_caption(summary)}\n\n{header}\n" + "\n\n".join(blocks)


def describe(view: FitView, summary: pd.DataFrame, notes: list[str], source: str = "summary()") -> str:
    """What `print(fit)` shows; without notes, no heading for them."""
    lines = [_wrapped(f"{heading}:".ljust(11), text) for heading, text in view.facts.items()]
    remarks = ["", "Notes:", *(_wrapped("- ", note) for note in notes)] if notes else []
    return "\n".join([*lines, "", table_text(view.design, summary, source), *remarks])


def _wrapped(lead: str, text: str) -> str:
    return "\n".join(wrap(text, 110, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False))
