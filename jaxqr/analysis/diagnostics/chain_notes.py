"""Notes on chains that disagree, are too short, or have run away, and on a search that did not settle."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.convergence import diagnose
from jaxqr.analysis.diagnostics.wording import marked_quantiles
from jaxqr.design import Design
from jaxqr.posterior.parameters import Parameter
from jaxqr.runner.settings import Settings
from jaxqr.support.mentions import mention

HIGHEST_RHAT = 1.05
LOWEST_ESS = 100
TARGET_RHAT = 1.01
APART_RHAT = 1.2
LONG_RUN = 2000
"""After so many draws, a tiny ESS is no longer a matter of the start."""
ABOVE_COUNTS = 10.0
BELOW_COUNTS = -30.0
"""A log quantile so far above the largest log count, or so far below zero, is none that the counts led to."""
RANGES_BEYOND = 10
"""A measurement's quantile has run away if it lies so many ranges of the data beyond them."""


def convergence_notes(
    design: Design,
    settings: Settings,
    found: Sequence[Parameter],
    diagnosed: pd.DataFrame,
    behind: Sequence[Parameter] = (),
) -> Iterator[str]:
    """Yield at most one note on the chains. Only chains that are still among the responses are told to run longer.

    `behind` are parameters that the summary does not show, but rests on.
    """
    worst = diagnosed.loc[diagnosed["rhat"].idxmax()]
    fewest = diagnosed.loc[diagnosed["ess"].idxmin()]
    figures = (
        f"R-hat reaches {worst['rhat']:.3f} ({worst['term']} at quantile {worst['quantile']:g}) and "
        f"ESS falls to {fewest['ess']:.0f} ({fewest['term']} at quantile {fewest['quantile']:g})"
    )
    nouns = f"{design.noun}s"
    if design.is_measured:
        check = "response's scale"
        slow_cause = "heap on one value"
    else:
        check = "log scale, and drop or merge terms whose rows are nearly all zeros"
        slow_cause = "heap on one value or are nearly all zeros"
    target = settings.target_ess
    disagree = do_chains_disagree(diagnosed)
    where = marked_quantiles(settings.quantiles, have_run_away(design, found)) if disagree else ""
    if where:
        yield (
            f"At {where} some chains have run away, to quantiles that lie nowhere near the {nouns}: {figures}. Do not "
            f"use these estimates. A longer run will not mend them. Check that any offset is on the {check}."
        )
    elif disagree and have_settled_apart([*found, *behind]):
        yield (
            f"The chains have settled on different answers: {figures}. Do not rely on those estimates. A chain may "
            f"have been trapped at its start, so try a longer {mention('warmup')} or another {mention('seed')}. If "
            f"they part again, the model can explain these {nouns} in more than one way, as when they heap on a value, "
            "and more draws will not choose."
        )
    elif target and (fewest["ess"] < target or worst["rhat"] >= TARGET_RHAT):
        yield (
            f"Sampling stopped at {mention('max_draws', settings.max_draws)}, short of "
            f"{mention('target_ess', target)}: {figures}."
        )
    elif settings.draws >= LONG_RUN and fewest["ess"] < LOWEST_ESS / 5:
        needed = settings.draws * LOWEST_ESS / fewest["ess"]
        yield (
            f"The chains have not converged: {figures}. They move so slowly that each would need {needed:,.0f} draws "
            f"or far more, as when {nouns} {slow_cause}. Do not rely on those estimates."
        )
    elif disagree:
        yield (
            f"The chains have not converged: {figures}. Raise {mention('draws')} and {mention('warmup')}, or set "
            f"{mention('target_ess')}."
        )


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
    rhat, _ = diagnose(draws)
    worst = draws[rhat.argmax()]
    own_rhat, own_ess = diagnose(worst, own_targets=True)
    replicates = len(worst)
    each_has_settled = own_rhat < HIGHEST_RHAT and own_ess > LOWEST_ESS * replicates / 2
    return bool(rhat.max() > APART_RHAT and each_has_settled)


def have_run_away(design: Design, found: Sequence[Parameter]) -> list[bool]:
    """Whether, at each quantile, some chain's last draw puts a row's quantile far beyond all the responses."""
    last_draws = np.stack([each.draws[..., -1] for each in found if each.kind == "fixed"], axis=-1)
    return [_is_far_out(design, design.offset + coefficients @ design.fixed.T) for coefficients in last_draws]


def _is_far_out(design: Design, linear: np.ndarray) -> bool:
    """`linear` is eta, (replicates, rows). A row whose count is zero may rightly lie far below."""
    if design.is_measured:
        reach = RANGES_BEYOND * np.ptp(design.y - design.offset) + np.ptp(design.y)
        return bool(np.abs(linear - np.median(design.y)).max() > reach)
    top = np.log(design.y.max()) + ABOVE_COUNTS
    of_positive_counts = linear[:, design.y * design.weights > 0]
    return bool(((of_positive_counts > top) | (of_positive_counts < BELOW_COUNTS)).any())
