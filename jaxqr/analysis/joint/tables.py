"""The tables of a joint fit: its summary, its subjects' effects, and their influence."""

import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.influence import influence_table
from jaxqr.analysis.inference.clusters import subjects
from jaxqr.analysis.inference.effects import effects_table
from jaxqr.analysis.inference.summary import fixed_rows, pooled, summary_table
from jaxqr.analysis.joint.sandwich import Influence, JointIntervals
from jaxqr.checks import probability
from jaxqr.errors import InputError
from jaxqr.joint.grid import SIZE
from jaxqr.posterior.joint_record import JointPosterior
from jaxqr.posterior.parameters import shared_parameters

STEP = 1e-7
"""Of the forward differences that the delta method takes."""


def summarise(intervals: JointIntervals, diagnosed: pd.DataFrame, level: float) -> pd.DataFrame:
    """The columns of the paper's model's summary."""
    posterior, level = intervals.posterior, probability("level", level)
    parts = [fixed_rows(intervals, level)]
    if posterior.design.groupings:
        errors = map(intervals.curve_errors, posterior.places)
        variance = np.array([shared[:, -1] @ shared[:, -1] + own[-1, -1] for shared, own in errors])
        loading = posterior.mean_curves[posterior.places, -1]
        parts.append(np.stack([loading, np.sqrt(variance), *intervals.bounds(loading, variance, level)])[..., None])
        parts.append(np.repeat(_shared_rows(intervals, level)[:, None], len(loading), axis=1))
    table = summary_table(np.concatenate(parts, axis=-1), diagnosed, intervals.description, level)
    table.attrs["joint"] = True
    return table


def _shared_rows(intervals: JointIntervals, level: float) -> np.ndarray:
    """(4, SDs and correlations). By the delta method on the log or Fisher scale, where the clusters show them."""
    posterior, equations = intervals.posterior, intervals.equations
    found = shared_parameters(posterior, posterior.roots)
    rows = np.stack([pooled(each.draws, level) for each in found], axis=-1)
    if not intervals.robust:
        return rows
    # Forward differences in each free entry of each root, after the unmoved roots.
    places = [(at, *entry) for at, entries in enumerate(equations.entries) for entry in zip(*entries, strict=True)]
    roots = [np.repeat(each[None], 1 + len(places), axis=0) for each in posterior.mean_roots]
    for number, (at, row, column) in enumerate(places, 1):
        roots[at][number, row, column] += STEP
    errors = intervals.core[:, SIZE * equations.width :]
    # Where a covariance's own share of information had to be raised, the sandwich would understate its error.
    influence, covariances = intervals.influence, equations.covariances
    raised = [each.observed_share < influence.least_share for each in covariances]
    unshown = np.array([influence.unshown[at] or raised[at] for at, _, _ in places])
    for index, (_, term, values) in enumerate(shared_parameters(posterior, roots)):
        gradient, mean = (values[1:] - values[0]) / STEP, rows[0, index]
        if not gradient[unshown].any():
            error = np.linalg.norm(errors @ gradient)
            if term.startswith("cor("):
                ends = np.tanh(intervals.bounds(np.arctanh(mean), (error / (1 - mean**2)) ** 2, level))
            elif error > mean:  # On the log scale, the upper end would grow without limit as the SD nears zero.
                ends = np.maximum(intervals.bounds(mean, error**2, level), 0)
            else:
                ends = np.exp(intervals.bounds(np.log(mean), (error / mean) ** 2, level))
            rows[1:, index] = error, *ends
    return rows


def subject_effects(posterior: JointPosterior, level: float) -> pd.DataFrame:
    """Each level's loading times the one set of effects: what they add to that level's eta."""
    loadings = posterior.mean_curves[posterior.places, -1]
    draws, means = [], []
    # The spread effects come last and have no transform, so they are left out.
    factors = zip(posterior.basis.random, posterior.effect_draws, posterior.effect_means, strict=False)
    for transform, drawn, mean in factors:
        operands = (each.astype(np.float32) for each in (loadings, transform, drawn))
        draws.append(np.einsum("q,ij,rdjn->qrdni", *operands))
        means.append(np.multiply.outer(loadings, (transform @ mean).T))
    return effects_table(posterior.design, posterior.quantiles, draws, means, level)


def influence(intervals: JointIntervals, factor: str | None) -> pd.DataFrame:
    """Dropping a subject takes away what it adds."""
    posterior = intervals.posterior
    if not intervals.differentiable:
        raise InputError("Some subjects' spreads have collapsed or exploded, so their influence cannot be worked out.")
    added = Influence(intervals.equations, subjects(posterior.design, factor))
    changes = [-added.curve(place)[:, :-1] @ posterior.basis.fixed.T for place in posterior.places]
    return influence_table(posterior.design, posterior.quantiles, added.units, changes)
