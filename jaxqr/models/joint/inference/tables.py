"""The tables of a joint fit: its summary, its subjects' effects, and their influence."""

import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.influence import influence_table
from jaxqr.analysis.inference.effects import effects_table
from jaxqr.analysis.inference.intervals import t_bounds
from jaxqr.analysis.inference.summary import pooled, summary_table
from jaxqr.analysis.inference.two_way import Error, combined
from jaxqr.models.joint.fitting.parameters import shared_parameters
from jaxqr.models.joint.fitting.record import JointPosterior
from jaxqr.models.joint.inference.intervals import JointIntervals
from jaxqr.models.joint.inference.sandwich import JointSandwich
from jaxqr.support.checks import probability


def summarise(intervals: JointIntervals, diagnosed: pd.DataFrame, confidence: float) -> pd.DataFrame:
    """The columns of the paper's model's summary. The SDs and correlations have their posterior intervals."""
    posterior = intervals.posterior
    confidence = probability("level", confidence)
    design = posterior.design
    to_user = np.pad(posterior.to_user, (0, 1))
    to_user[-1, -1] = 1
    variances, degrees = combined(intervals, [_error_of_curves(way, to_user) for way in intervals.ways])
    estimates = np.column_stack([intervals.estimates, posterior.reported.mean_curves[:, -1]])
    values = np.stack([estimates, np.sqrt(variances), *t_bounds(estimates, variances, degrees, confidence)])
    values = values[..., np.append(design.is_shown, bool(design.groupings))]
    if design.groupings or design.smooths:
        rows, reported = (
            np.stack([pooled(each.draws, confidence) for each in shared_parameters(design, run)], axis=-1)
            for run in (posterior, posterior.reported)
        )
        rows[0], rows[2], rows[3] = reported[0], np.minimum(rows[2], reported[0]), np.maximum(rows[3], reported[0])
        values = np.concatenate([values, np.repeat(rows[:, None], len(estimates), axis=1)], axis=-1)
    table = summary_table(values, diagnosed, intervals.description, confidence)
    table.attrs["joint"] = True
    return table


def _error_of_curves(intervals: JointIntervals, contrasts: np.ndarray) -> Error:
    """Of contrasts of the standardised curves, as (quantiles, contrasts)."""
    positions = range(len(intervals.quantiles))
    covariances = (shared.T @ shared + own for shared, own in map(intervals.curve_errors, positions))
    variances = [np.sum(contrasts @ each * contrasts, axis=1) for each in covariances]
    return Error(np.array(variances), np.array([intervals.curve_degrees(at, contrasts) for at in positions]))


def subject_effects(posterior: JointPosterior, confidence: float) -> pd.DataFrame:
    """Each quantile's loading times the one set of effects: what they add to that quantile's eta."""
    run = posterior.reported
    draws = []
    means = []
    loadings = posterior.design.scaling.unit * run.mean_curves[:, -1]
    # The spread effects come last and have no transform, so they are left out.
    for transform, drawn, mean in zip(run.basis.random, run.effect_draws, run.effect_means, strict=False):
        operands = (each.astype(np.float32) for each in (loadings, transform, drawn))
        draws.append(np.einsum("q,ij,rdjn->qrdni", *operands))
        means.append(np.multiply.outer(loadings, (transform @ mean).T))
    return effects_table(posterior.design, posterior.quantiles, draws, means, confidence)


def influence(sandwich: JointSandwich) -> pd.DataFrame:
    """Dropping a unit takes away what it adds."""
    posterior = sandwich.posterior
    changes = [-sandwich.errors(at)[0][:, :-1] @ posterior.to_user.T for at in range(len(posterior.quantiles))]
    return influence_table(posterior.design, posterior.quantiles, sandwich.units, changes)
