"""A fit in words."""

from dataclasses import asdict
from math import floor, log10
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxqr.alignment import aligned, wrap
from jaxqr.design import Design
from jaxqr.posterior.joint_record import JointPosterior
from jaxqr.posterior.record import Posterior
from jaxqr.runner.settings import Settings

NOTABLE_ZEROS = 0.03


def facts(posterior: Posterior) -> dict[str, str]:
    """The model, the data and the run, by heading."""
    design, model = posterior.design, posterior.model
    priors = model.prior.describe(design.constant, [each.blocks for each in design.groupings])
    columns = "standardised" if model.prior.standardised else "raw"
    return {
        **_design_facts(design),
        "Smoothing": model.smoothing.name + _values(model.smoothing),
        "Prior": f"{model.prior.name}, on {columns} columns: {'; '.join(priors)}",
        "Sampler": f"{model.sampler}, {_run(posterior.settings, posterior.scale.shape[2])}",
    }


def joint_facts(posterior: JointPosterior) -> dict[str, str]:
    """The same for a joint fit."""
    design, prior, run = posterior.design, posterior.model.prior, posterior.reported
    priors = prior.describe(design.constant, [each.blocks for each in design.groupings])
    facts = {**_design_facts(design), "Model": "joint: all levels come from one distribution of the counts"}
    if (zeros := special.expit(posterior.shape.linear[:, :, 2, 0]).mean()) >= NOTABLE_ZEROS:
        facts["Model"] += f", about {zeros:.0%} of which are excess zeros"
    if design.groupings:
        subject, spread = design.groupings[posterior.subject_factor].name, run.roots[-1].mean()
        facts |= {
            "Loading": "how strongly the random effects act at a level: at 1 they move it by just their own size",
            "Spread": (
                f"how widely the counts of one {subject} scatter. From one {subject} to another it differs by a factor "
                f"of about {np.exp(spread):.2f}; the SD of its log is {spread:.2f}"
            ),
        }
    sampler = "stochastic EM" if posterior.earlier else "exact MCMC"
    return facts | {
        "Prior": f"{prior.name}, on standardised columns: {'; '.join(each for each in priors if 'sigma' not in each)}",
        "Sampler": f"{sampler}, {_run(run.settings, run.curves.shape[1])}",
    }


def _design_facts(design: Design) -> dict[str, str]:
    units = [*design.groupings, *filter(None, [design.cluster])]
    headings = {"weights": f"{design.recipe['weight_type'] or ''} weights".strip(), "exposure": "exposure"}
    data = [
        f"{len(design.counts):,} rows",
        *(f"{len(each.levels):,} levels of {each.name}" for each in units),
        *(f"{heading} {design.recipe[name]}" for name, heading in headings.items() if design.recipe[name]),
    ]
    return {"Formula": design.formula, "Data": ", ".join(data)}


def _run(settings: Settings, draws: int) -> str:
    replicates = f"{settings.replicates} replicate{'s' * (settings.replicates > 1)}"
    thinned = f", thinned by {settings.thin}" if settings.thin > 1 else ""
    length = f"{draws:,} draws{thinned} after {settings.warmup:,} warm-up"
    return f"{replicates} of {length}, seed {settings.seed}, {settings.dtype}"


def interval_caption(summary: pd.DataFrame) -> str:
    """Which intervals a summary shows."""
    kind, level = summary.attrs["interval"], f"{100 * summary.attrs['level']:g}%"
    robust = "fixed effects and loadings" if (summary["kind"] == "loading").any() else "fixed effects"
    return (
        f"{level} posterior intervals"
        if kind == "posterior"
        else f"{level} intervals; {robust}: {kind}; others: posterior"
    )


def number(value: float, error: float | None = None) -> str:
    """Three decimals, or as many more as it takes to show its error, by default the value itself."""
    size = abs(value if error is None else error)
    decimals = 3 if size >= 0.005 or size == 0 else 1 - floor(log10(size))
    return f"{value:.{decimals}f}" if decimals <= 7 and abs(value) < 1e6 else f"{value:.3e}"


def formatted(summary: pd.DataFrame) -> pd.DataFrame:
    """A summary's cells as text."""
    numbers = {name: list(map(number, summary[name], summary["sd"])) for name in ("mean", "sd", "lower", "upper")}
    layouts = {"quantile": "{:g}", "rhat": "{:.3f}", "ess": "{:.0f}"}
    return summary.assign(**numbers, **{name: summary[name].map(each.format) for name, each in layouts.items()})


def cells_by_level(summary: pd.DataFrame) -> pd.DataFrame:
    """`formatted`, with what a joint fit's levels share given once, at the end and under the level "all"."""
    cells, is_shared = formatted(summary), (summary["kind"] == "random") & summary.attrs.get("joint", False)
    return pd.concat([cells[~is_shared], cells[is_shared].drop_duplicates("term").assign(quantile="all")])


def table_text(summary: pd.DataFrame) -> str:
    """A summary under its caption, with a blank line between the levels."""
    cells = cells_by_level(summary)
    header, *lines = aligned(cells, left=("kind", "term"))
    levels = pd.Series(lines).groupby(cells["quantile"].to_numpy(), sort=False).agg("\n".join)
    return f"{interval_caption(summary)}\n\n{header}\n" + "\n\n".join(levels)


def describe(facts: dict[str, str], summary: pd.DataFrame, notes: list[str]) -> str:
    """What `print(fit)` shows; without notes, no heading for them."""
    lines = [_wrapped(f"{heading}:".ljust(11), text) for heading, text in facts.items()]
    remarks = ["", "Notes:", *(_wrapped("- ", note) for note in notes)] if notes else []
    return "\n".join([*lines, "", table_text(summary), *remarks])


def _wrapped(lead: str, text: str) -> str:
    return "\n".join(wrap(text, 110, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False))


def _values(choice: Any) -> str:
    return "".join(f", {name} = {value:g}" for name, value in asdict(choice).items())
