"""The tables of the paper's model: its summary, and its subjects' influence."""

import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.influence import influence_table
from jaxqr.analysis.inference.clusters import subjects
from jaxqr.analysis.inference.intervals import Intervals, t_bounds
from jaxqr.analysis.inference.summary import pooled, summary_table
from jaxqr.models.separate.fitting.parameters import parameters
from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.models.separate.inference.intervals import SeparateIntervals
from jaxqr.models.separate.inference.sandwich import SeparateSandwich
from jaxqr.posterior.parameters import shown
from jaxqr.support.checks import probability


def summarise(intervals: SeparateIntervals, diagnosed: pd.DataFrame, confidence: float) -> pd.DataFrame:
    """Posterior summaries, with the fixed effects' replaced where the intervals are robust."""
    posterior = intervals.posterior
    confidence = probability("level", confidence)
    from_draws = parameters(posterior)
    if intervals.robust:
        from_draws = from_draws[len(intervals.terms) :]  # All but the fixed effects, which come first.
    table = np.stack([pooled(each.draws, confidence) for each in shown(from_draws)], axis=-1)
    if intervals.robust:
        fixed = fixed_rows(intervals, confidence)[..., posterior.design.is_shown]
        table = np.concatenate([fixed, table], axis=-1)
    return summary_table(table, diagnosed, intervals.description, confidence)


def fixed_rows(intervals: Intervals, confidence: float) -> np.ndarray:
    """The fixed effects' estimates, their errors and their intervals' ends, as (4, quantiles, terms)."""
    variances = intervals.by_term.variances
    lower, upper = t_bounds(intervals.estimates, variances, intervals.term_degrees, confidence)
    return np.stack([intervals.estimates, np.sqrt(variances), lower, upper])


def influence(posterior: Posterior, factor: str | None) -> pd.DataFrame:
    """The change in each estimate on dropping each subject. To first order, that is -C times the subject's score."""
    sandwich = SeparateSandwich(posterior, subjects(posterior.design, factor))
    changes = [-sandwich.pieces(p_index).pulls @ sandwich.basis.T for p_index in range(len(posterior.quantiles))]
    return influence_table(posterior.design, posterior.quantiles, sandwich.units, changes)
