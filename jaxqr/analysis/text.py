"""A fit in words."""

from dataclasses import asdict
from math import floor, log10
from typing import Any

import pandas as pd

from jaxqr.alignment import aligned, wrap
from jaxqr.design import Design
from jaxqr.posterior.joint_record import JointPosterior
from jaxqr.posterior.record import Posterior
from jaxqr.runner.settings import Settings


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
    design, prior = posterior.design, posterior.model.prior
    priors = prior.describe(design.constant, [each.blocks for each in design.groupings])
    parts = ["joint, with the jitter integrated out"]
    if design.groupings:
        subjects, spread_sd = design.groupings[posterior.subject_factor].name, posterior.mean_roots[-1].item()
        parts += [
            "all levels share one set of random effects",
            f"the log spread has an SD of {spread_sd:.2f} by {subjects}",
        ]
    if posterior.excess_zeros:
        parts.append(f"about {posterior.excess_zeros:.0%} of the counts are excess zeros")
    return {
        **_design_facts(design),
        "Model": "; ".join(parts),
        "Prior": f"{prior.name}, on standardised columns: {'; '.join(each for each in priors if 'sigma' not in each)}",
        "Sampler": f"stochastic EM, {_run(posterior.settings, posterior.curves.shape[1])}",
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
    if summary.attrs.get("joint"):
        return f"{level} intervals: {kind}"
    return (
        f"{level} posterior intervals"
        if kind == "posterior"
        else f"{level} intervals; fixed effects: {kind}; others: posterior"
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


def table_text(summary: pd.DataFrame) -> str:
    """A summary under its caption, with a blank line between the levels."""
    header, *lines = aligned(formatted(summary), left=("kind", "term"))
    size = len(lines) // summary["quantile"].nunique()
    levels = ("\n".join(lines[first : first + size]) for first in range(0, len(lines), size))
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
