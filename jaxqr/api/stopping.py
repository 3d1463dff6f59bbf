"""When a run that chooses its own length has gone on long enough."""

from collections.abc import Sequence
from math import ceil

import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.chain_notes import APART_RHAT, HIGHEST_RHAT, LOWEST_ESS, TARGET_RHAT, have_settled_apart
from jaxqr.analysis.diagnostics.convergence import diagnostics
from jaxqr.analysis.joint.estimation import implied_curves
from jaxqr.analysis.separate import SeparateAnalysis
from jaxqr.posterior.joint_record import FirstStage
from jaxqr.posterior.parameters import first_stage_parameters, level_parameters
from jaxqr.posterior.record import Posterior
from jaxqr.runner.settings import Length

NEGLIGIBLE = 0.05
"""A coefficient's Monte Carlo error, over its standard error. It widens an interval by a thousandth."""
LEAST_ESS = 2 * LOWEST_ESS
WATCHED_LEVELS, WATCHED_RHAT = (0.1, 0.5, 0.9), 1.03
"""A joint run is judged at fixed levels, so that no level depends on which others are asked for. The R-hat leaves room
for other levels to stay under `HIGHEST_RHAT`."""
WARMUP_TIMES = 5
"""The warm-up must last this many autocorrelation times."""


def next_length(records: Sequence[Posterior | FirstStage], *, precise: bool, picks_warmup: bool) -> Length | None:
    """The length to go on to, or None to stop. `precise` asks for a negligible Monte Carlo error."""
    settings, tables = records[0].settings, list(map(_diagnosed, records))
    ess, rhat = min(each["ess"].min() for each in tables), max(each["rhat"].max() for each in tables)
    # By what factor the draws are too few.
    factors = [0.0]
    if settings.target_ess:
        factors += [settings.target_ess / ess, 1.5 * (rhat >= TARGET_RHAT)]
    if precise:
        highest = WATCHED_RHAT if isinstance(records[0], FirstStage) else HIGHEST_RHAT
        errors = max(each.eval("share / ess").max() for each in tables)
        factors += [LEAST_ESS / ess, 1.3 * (rhat > highest), errors / NEGLIGIBLE**2]
    is_stuck = (isinstance(each, FirstStage) and have_settled_apart(first_stage_parameters(each)) for each in records)
    if (factor := max(factors)) <= 1 or (rhat > APART_RHAT and all(is_stuck)):
        return None
    # Chains that are still leaving their starts look slow too. All their sweeps so far then become the warm-up.
    time = settings.replicates * settings.draws / ess
    if picks_warmup and factor > 3 and WARMUP_TIMES * time > settings.warmup >= settings.draws / 4:
        # A joint chain also goes on tuning, for as long again as it did.
        warmup = settings.warmup + settings.draws + settings.warmup * isinstance(records[0], FirstStage)
        if 2 * warmup <= settings.max_draws:
            return Length(warmup, warmup)
    # Short chains understate their ESS, so a run that is to stop early goes on in small steps.
    growth = min(1.05 * factor, 2) if precise else min(1.2 * factor, 4)
    return Length(settings.warmup, ceil(settings.draws * growth))


def _diagnosed(record: Posterior | FirstStage) -> pd.DataFrame:
    """`rhat, ess, share`. The last is a coefficient's posterior variance over its squared standard error, or zero."""
    if isinstance(record, Posterior):
        analysis = SeparateAnalysis(record)
        variances = np.stack([each.draws.var(axis=2).mean(axis=1) for each in analysis.parameters], axis=1).ravel()
        table, shares = analysis.diagnostics, variances / analysis.table["sd"].to_numpy() ** 2
    else:
        levels = record.quantiles if record.settings.target_ess else WATCHED_LEVELS  # The target is the summary's.
        table = diagnostics(levels, level_parameters(record.design, record, implied_curves(record, levels)))
        shares = bool(record.design.groupings)  # Without effects, the estimates do not depend on the draws.
    return table.assign(share=shares * (table["kind"] == "fixed"))
