"""Notes on chains that disagree, are too short, or have run away, and on a search that did not settle."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.convergence import diagnose
from jaxqr.analysis.diagnostics.wording import marked_quantiles
from jaxqr.design import Design
from jaxqr.posterior.parameters import Parameter
from jaxqr.runner.settings import Settings

HIGHEST_RHAT = 1.05
LOWEST_ESS = 100
TARGET_RHAT = 1.01
APART_RHAT = 1.2
LONG_RUN = 2000
"""Draws, after which a tiny ESS is no longer a matter of the start."""
ABOVE_COUNTS = 10.0
BELOW_COUNTS = -30.0
"""A log quantile so far above the largest log count, or so far below zero, is none that the counts led to."""
RANGES_BEYOND = 10
"""The same for a measurement, in ranges of the data."""


def convergence_notes(
    design: Design,
    settings: Settings,
    found: Sequence[Parameter],
    diagnosed: pd.DataFrame,
    behind: Sequence[Parameter] = (),
) -> Iterator[str]:
    """At most one. Only chains that are still among the responses are told to run for longer.

    `behind` are parameters that the summary does not show, but rests on.
    """
    worst = diagnosed.loc[diagnosed["rhat"].idxmax()]
    fewest = diagnosed.loc[diagnosed["ess"].idxmin()]
    figures = (
        f"R-hat reaches {worst['rhat']:.3f} ({worst['term']} at quantile {worst['quantile']:g}) and "
        f"ESS falls to {fewest['ess']:.0f} ({fewest['term']} at quantile {fewest['quantile']:g})"
    )
    nouns = f"{design.noun}s"
    of_counts = not design.is_measured
    check = "log scale, and drop or merge terms whose rows are nearly all zeros" if of_counts else "response's scale"
    target = settings.target_ess
    disagree = do_chains_disagree(diagnosed)
    if disagree and (where := marked_quantiles(settings.quantiles, have_run_away(design, found))):
        yield (
            f"At {where} some chains have run away, to quantiles that lie nowhere near the {nouns}: {figures}. Do not "
            f"use these estimates. A longer run will not mend them. Check that any offset is on the {check}."
        )
    elif disagree and have_settled_apart([*found, *behind]):
        yield (
            f"The chains have settled on different answers: {figures}. The model can explain these {nouns} in more "
            "than one way, as when they heap on a value, and a longer run will not choose. Do not rely on those "
            "estimates."
        )
    elif target and (fewest["ess"] < target or worst["rhat"] >= TARGET_RHAT):
        yield f"Sampling stopped at max_draws={settings.max_draws}, short of target_ess={target:g}: {figures}."
    elif settings.draws >= LONG_RUN and fewest["ess"] < LOWEST_ESS / 5:
        needed = settings.draws * LOWEST_ESS / fewest["ess"]
        yield (
            f"The chains have not converged: {figures}. They move so slowly that each would need {needed:,.0f} draws "
            f"or far more, as when {nouns} heap on one value{' or are nearly all zeros' * of_counts}. Do not rely on "
            "those estimates."
        )
    elif disagree:
        yield f"The chains have not converged: {figures}. Raise draws and warmup, or set target_ess."


def unsettled_notes(quantiles: Sequence[float], unsettled: Sequence[float]) -> Iterator[str]:
    """Name the quantile levels at which a search for the coefficients gave up."""
    if where := marked_quantiles(quantiles, [each in unsettled for each in quantiles]):
        yield (
            f"The search for the coefficients did not settle at {where}. Do not rely on the estimates there. Try fewer "
            "terms, or a less extreme quantile."
        )


def do_chains_disagree(diagnosed: pd.DataFrame) -> bool:
    return bool(diagnosed["rhat"].max() > HIGHEST_RHAT or diagnosed["ess"].min() < LOWEST_ESS)


def have_settled_apart(found: Sequence[Parameter]) -> bool:
    """Whether the chains disagree most on something about which each has long made up its own mind."""
    draws = np.concatenate([each.draws for each in found])
    rhat = diagnose(draws)[0]
    own_rhat, own_ess = diagnose(draws[rhat.argmax()], own_targets=True)
    return bool(rhat.max() > APART_RHAT and own_rhat < HIGHEST_RHAT and own_ess > LOWEST_ESS * draws.shape[1] / 2)


def have_run_away(design: Design, found: Sequence[Parameter]) -> list[bool]:
    """By quantile, whether a chain's last draw puts the quantile of a row that has a count beyond all counts."""
    last = np.stack([each.draws[..., -1] for each in found if each.kind == "fixed"], axis=-1)
    if design.is_measured:
        middle = np.median(design.y)
        reach = RANGES_BEYOND * np.ptp(design.y - design.offset) + np.ptp(design.y)
        return [bool(np.abs(design.offset + each @ design.fixed.T - middle).max() > reach) for each in last]
    top = np.log(design.y.max()) + ABOVE_COUNTS
    is_counted = design.y * design.weights > 0
    linear = ((design.offset + each @ design.fixed.T)[:, is_counted] for each in last)
    return [bool(((each > top) | (each < BELOW_COUNTS)).any()) for each in linear]
