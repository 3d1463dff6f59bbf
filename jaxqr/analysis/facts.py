"""What was fitted, in words: the lines above a printed table that both models share."""

from collections.abc import Iterator

import numpy as np

from jaxqr.analysis.prediction.scales import transformation_to
from jaxqr.design import Design
from jaxqr.design.scaling import FINEST
from jaxqr.mcmc.priors.smooths import SMOOTH_SCALE
from jaxqr.runner.settings import Settings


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
