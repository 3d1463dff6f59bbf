"""When a run that chooses its own length has gone on long enough."""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import pandas as pd

from jaxqr.analysis.diagnostics.chain_notes import APART_RHAT, LOWEST_ESS, TARGET_RHAT, have_settled_apart
from jaxqr.posterior.parameters import Parameter
from jaxqr.runner.settings import Length, Settings

NEGLIGIBLE = 0.05
"""A Monte Carlo error is negligible below this share of the standard error. It widens an interval by a thousandth."""
LEAST_ESS = 2 * LOWEST_ESS
WARMUP_TIMES = 5
"""The warm-up must last this many autocorrelation times."""


class Pacing(NamedTuple):
    """How a model's run goes when it chooses its own length."""

    is_default: bool
    """Whether the run chooses its own length unasked."""
    replicates: int
    warmup: int
    draws: int
    """How many draws are taken before the first look."""
    highest_rhat: float
    tunes: bool
    """Whether the warm-up also tunes the chain."""


class Watched(NamedTuple):
    """One data set's chains so far."""

    table: pd.DataFrame
    """The columns `kind`, `rhat`, `ess` and `share`: the posterior variance over the squared standard error."""
    behind: Sequence[Parameter] = ()
    """The draws in which chains would show that they have settled apart, if the model's can."""


def next_length(
    watched: Sequence[Watched], settings: Settings, pacing: Pacing, *, precise: bool, picks_warmup: bool
) -> Length | None:
    """The length to go on to, or None to stop. `precise` asks for a negligible Monte Carlo error."""
    tables = [each.table for each in watched]
    ess = min(each["ess"].min() for each in tables)
    rhat = max(each["rhat"].max() for each in tables)
    # How many times as many draws are needed.
    shortfalls = [0.0]
    if settings.target_ess:
        shortfalls.append(settings.target_ess / ess)
        if rhat >= TARGET_RHAT:
            shortfalls.append(1.5)
    if precise:
        shortfalls.append(LEAST_ESS / ess)
        shortfalls.append(max(map(_largest_squared_error, tables)) / NEGLIGIBLE**2)
        if rhat > pacing.highest_rhat:
            shortfalls.append(1.3)
    shortfall = max(shortfalls)
    if shortfall <= 1:
        return None
    if rhat > APART_RHAT and all(each.behind and have_settled_apart(each.behind) for each in watched):
        return None

    # Chains that are still leaving their starts look slow too. All their sweeps so far then become the warm-up.
    autocorrelation_time = settings.replicates * settings.draws / ess
    is_warmup_short = settings.warmup < WARMUP_TIMES * autocorrelation_time
    is_early = settings.warmup >= settings.draws / 4
    if picks_warmup and shortfall > 3 and is_warmup_short and is_early:
        warmup = settings.warmup + settings.draws
        if pacing.tunes:  # The chain goes on tuning, for as long again as it did.
            warmup += settings.warmup
        if 2 * warmup <= settings.max_draws:
            return Length(warmup, warmup)
    # Short chains understate their ESS, so a run that is to stop early goes on in small steps.
    growth = min(1.05 * shortfall, 2) if precise else min(1.2 * shortfall, 4)
    return Length(settings.warmup, ceil(settings.draws * growth))


def _largest_squared_error(table: pd.DataFrame) -> float:
    """The largest squared ratio of a coefficient's Monte Carlo error to its standard error."""
    shares = table["share"].where(table["kind"] == "fixed", 0)
    return (shares / table["ess"]).max()
