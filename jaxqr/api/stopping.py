"""When a run that chooses its own length has gone on long enough."""

from collections.abc import Sequence
from math import ceil

import numpy as np

from jaxqr.analysis.diagnostics.chain_notes import HIGHEST_RHAT, LOWEST_ESS, TARGET_RHAT
from jaxqr.analysis.dispatch import Record, analysis_of
from jaxqr.analysis.joint.view import JointAnalysis
from jaxqr.analysis.separate import SeparateAnalysis
from jaxqr.runner.settings import Length

NEGLIGIBLE = 0.05
"""A coefficient's Monte Carlo error, over its standard error. It widens an interval by a thousandth."""
LEAST_ESS = 2 * LOWEST_ESS
WARMUP_TIMES = 5
"""The warm-up must last this many autocorrelation times."""


def next_length(records: Sequence[Record], *, precise: bool, picks_warmup: bool) -> Length | None:
    """The length to go on to, or None to stop. `precise` asks for a negligible Monte Carlo error."""
    settings, analyses = records[0].settings, [analysis_of(each) for each in records]
    ess = min(each.diagnostics["ess"].min() for each in analyses)
    rhat = max(each.diagnostics["rhat"].max() for each in analyses)
    # By what factor the draws are too few.
    factors = [0.0]
    if settings.target_ess:
        factors += [settings.target_ess / ess, 1.5 * (rhat >= TARGET_RHAT)]
    if precise:
        factors += [LEAST_ESS / ess, 1.3 * (rhat > HIGHEST_RHAT), *map(_error_shortfall, analyses)]
    if (factor := max(factors)) <= 1:
        return None
    # Chains that are still leaving their starts look slow too. All their sweeps so far then become the warm-up.
    time = settings.replicates * settings.draws / ess
    if picks_warmup and factor > 3 and WARMUP_TIMES * time > settings.warmup >= settings.draws / 4:
        warmup = settings.warmup + settings.draws
        if 2 * warmup <= settings.max_draws:
            return Length(warmup, warmup)
    # Short chains understate their ESS, so a run that is to stop early goes on in small steps.
    growth = min(1.05 * factor, 2) if precise else min(1.2 * factor, 4)
    return Length(settings.warmup, ceil(settings.draws * growth))


def _error_shortfall(analysis: SeparateAnalysis | JointAnalysis) -> float:
    """The largest squared Monte Carlo error of a coefficient, over the square of what is negligible."""
    table = analysis.diagnostics
    is_fixed = (table["kind"] == "fixed").to_numpy()
    # A joint fit's standard errors are costly, and larger than the spread of its draws, which stands in for them.
    ratios = np.ones(len(table))
    if isinstance(analysis, SeparateAnalysis):
        variances = np.stack([each.draws.var(axis=2).mean(axis=1) for each in analysis.parameters], axis=1).ravel()
        ratios = variances / analysis.table["sd"].to_numpy() ** 2
    return float(np.max((ratios / table["ess"].to_numpy())[is_fixed]) / NEGLIGIBLE**2)
