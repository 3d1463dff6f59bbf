"""When a run that chooses its own length has gone on long enough."""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import pandas as pd

from jaxqr.analysis.diagnostics.chain_notes import APART_RHAT, LOWEST_ESS, TARGET_RHAT, have_settled_apart
from jaxqr.posterior.parameters import Parameter
from jaxqr.runner.settings import Length, Settings

NEGLIGIBLE = 0.05
"""A coefficient's Monte Carlo error, over its standard error. It widens an interval by a thousandth."""
LEAST_ESS = 2 * LOWEST_ESS
WARMUP_TIMES = 5
"""The warm-up must last this many autocorrelation times."""


class Pacing(NamedTuple):
    """How a model's run goes when it chooses its own length."""

    is_default: bool
    """Whether it does so unasked."""
    replicates: int
    warmup: int
    draws: int
    """Before the first look."""
    highest_rhat: float
    tunes: bool
    """Whether the warm-up also tunes the chain."""


class Watched(NamedTuple):
    """One data set's chains so far."""

    table: pd.DataFrame
    """`kind, rhat, ess, share`. The last is a coefficient's posterior variance over its squared standard error."""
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
        shortfalls += [settings.target_ess / ess, 1.5 * (rhat >= TARGET_RHAT)]
    if precise:
        errors = max((each["share"] * (each["kind"] == "fixed") / each["ess"]).max() for each in tables)
        shortfalls += [LEAST_ESS / ess, 1.3 * (rhat > pacing.highest_rhat), errors / NEGLIGIBLE**2]
    is_stuck = (each.behind and have_settled_apart(each.behind) for each in watched)
    if (shortfall := max(shortfalls)) <= 1 or (rhat > APART_RHAT and all(is_stuck)):
        return None
    # Chains that are still leaving their starts look slow too. All their sweeps so far then become the warm-up.
    time = settings.replicates * settings.draws / ess
    if picks_warmup and shortfall > 3 and WARMUP_TIMES * time > settings.warmup >= settings.draws / 4:
        # A chain that tunes goes on with that, for as long again as it did.
        warmup = settings.warmup + settings.draws + settings.warmup * pacing.tunes
        if 2 * warmup <= settings.max_draws:
            return Length(warmup, warmup)
    # Short chains understate their ESS, so a run that is to stop early goes on in small steps.
    growth = min(1.05 * shortfall, 2) if precise else min(1.2 * shortfall, 4)
    return Length(settings.warmup, ceil(settings.draws * growth))
