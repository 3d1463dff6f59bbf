"""The tables of a joint fit: its summary, its subjects' effects, and their influence."""

import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.influence import influence_table
from jaxqr.analysis.inference.effects import effects_table
from jaxqr.analysis.inference.intervals import t_bounds
from jaxqr.analysis.inference.summary import pooled, summary_table
from jaxqr.analysis.inference.two_way import Error, combined
from jaxqr.design import Design
from jaxqr.models.joint.fitting.parameters import shared_parameters
from jaxqr.models.joint.fitting.record import JointPosterior, Reported
from jaxqr.models.joint.inference.intervals import JointIntervals
from jaxqr.models.joint.inference.sandwich import JointSandwich
from jaxqr.support.checks import probability


def summarise(
    reported: Reported, intervals: JointIntervals, diagnosed: pd.DataFrame, confidence: float
) -> pd.DataFrame:
    """The `reported` estimates with their intervals, in the columns of the paper's model's summary."""
    confidence = probability("level", confidence)
    design = intervals.posterior.design
    values = _curve_values(reported, intervals, confidence)
    if design.groupings or design.smooths:
        shared = _shared_values(reported, intervals.posterior, confidence)
        at_each_quantile = np.repeat(shared[:, None], len(intervals.quantiles), axis=1)
        values = np.concatenate([values, at_each_quantile], axis=-1)
    table = summary_table(values, diagnosed, intervals.description, confidence)
    table.attrs["joint"] = True
    return table


def _curve_values(reported: Reported, intervals: JointIntervals, confidence: float) -> np.ndarray:
    """The estimate, standard error and interval's ends of each coefficient and the loading, (4, quantiles, rows)."""
    design = intervals.posterior.design
    to_user = np.pad(intervals.posterior.to_user, (0, 1))
    to_user[-1, -1] = 1  # A loading has no units.
    variances, degrees = combined(intervals, [_error_of_curves(way, to_user) for way in intervals.ways])
    estimates = np.column_stack([intervals.estimates, reported.loadings])
    lower, upper = t_bounds(estimates, variances, degrees, confidence)
    has_row = np.append(design.is_shown, bool(design.groupings))
    return np.stack([estimates, np.sqrt(variances), lower, upper])[..., has_row]


def _error_of_curves(intervals: JointIntervals, contrasts: np.ndarray) -> Error:
    """The error of contrasts of the standardised curves, as arrays of (quantiles, contrasts)."""
    variances = []
    degrees = []
    for p_index in range(len(intervals.quantiles)):
        covariance = intervals.curve_errors(p_index).covariance
        variances.append(np.sum(contrasts @ covariance * contrasts, axis=1))
        degrees.append(intervals.curve_degrees(p_index, contrasts))
    return Error(np.array(variances), np.array(degrees))


def _shared_values(reported: Reported, posterior: JointPosterior, confidence: float) -> np.ndarray:
    """The estimate, SD and interval's ends of what all quantiles share, (4, rows).

    These are posterior intervals, widened if need be to hold the reported estimate.
    """

    def summarised(run: Reported) -> np.ndarray:
        return np.stack([pooled(each.draws, confidence) for each in shared_parameters(posterior.design, run)], axis=-1)

    estimates, *_ = summarised(reported)
    _, sds, lower, upper = summarised(posterior)
    return np.stack([estimates, sds, np.minimum(lower, estimates), np.maximum(upper, estimates)])


def subject_effects(design: Design, reported: Reported, confidence: float) -> pd.DataFrame:
    """Each quantile's loading times the one set of effects: what they add to that quantile's eta."""
    loadings = design.scaling.unit * reported.loadings
    draws = []
    means = []
    for at, to_user in enumerate(reported.basis.random):
        operands = (each.astype(np.float32) for each in (loadings, to_user, reported.effect_draws[at]))
        draws.append(np.einsum("q,ij,rdjn->qrdni", *operands))
        means.append(np.multiply.outer(loadings, (to_user @ reported.effect_means[at]).T))
    return effects_table(design, reported.settings.quantiles, draws, means, confidence)


def influence(sandwich: JointSandwich) -> pd.DataFrame:
    """Dropping a unit takes its pull away."""
    posterior = sandwich.posterior
    changes = [-sandwich.errors(at).pulls[:, :-1] @ posterior.to_user.T for at in range(len(posterior.quantiles))]
    return influence_table(posterior.design, posterior.quantiles, sandwich.units, changes)
