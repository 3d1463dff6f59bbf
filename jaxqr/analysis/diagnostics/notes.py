"""Plain-language notes on anything doubtful in a fit."""

from collections.abc import Iterator
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.chain_notes import convergence_notes
from jaxqr.analysis.diagnostics.design_notes import (
    has_effects,
    is_of_single_rows,
    lagged_count_notes,
    rows_by_level,
    single_row_notes,
    table_notes,
)
from jaxqr.analysis.diagnostics.inputs import input_notes
from jaxqr.analysis.diagnostics.mundlak import mundlak_notes, separate_scores
from jaxqr.analysis.diagnostics.separation import separation_notes
from jaxqr.analysis.diagnostics.visits import adjusted_visit_notes
from jaxqr.analysis.diagnostics.wording import listed, marked_levels
from jaxqr.analysis.inference.intervals import Intervals
from jaxqr.analysis.inference.uncertainty import Uncertainty
from jaxqr.analysis.prediction.linear import linear_mean
from jaxqr.design import Design
from jaxqr.posterior.parameters import parameters
from jaxqr.posterior.record import Posterior
from jaxqr.sampler.smoothing import Interval, Jitter

SHORT_PANEL = 10
TAIL = 0.2
FLOOR_SHARE = 0.25
LOW_COUNT, LOW_SHARE = 1, 0.25
"""Counts are low at a level where more than this share of the rows have a quantile of at most this count."""


def notes(uncertainty: Uncertainty, diagnosed: pd.DataFrame) -> list[str]:
    """The most pressing first."""
    posterior = uncertainty.posterior
    return [
        *input_notes(posterior.design),
        *sampling_notes(posterior, diagnosed),
        *single_row_notes(posterior.design),
        *separation_notes(posterior.design),
        *lagged_count_notes(posterior.design),
        *mundlak_notes(uncertainty, partial(separate_scores, posterior)),
        *adjusted_visit_notes(posterior.design),
        *fallback_notes(uncertainty),
        *_thin_notes(uncertainty),
        *_count_notes(posterior),
        *_short_panel_notes(posterior),
        *_model_notes(posterior),
        *table_notes(posterior.design),
    ]


def sampling_notes(posterior: Posterior, diagnosed: pd.DataFrame) -> Iterator[str]:
    """On draws that cannot be trusted."""
    yield from convergence_notes(posterior.design, posterior.settings, parameters(posterior), diagnosed)
    if posterior.settings.dtype == "float32" and _cancellation(posterior) > 1e4:
        yield 'The subjects differ too much, beside their rows\' scatter, for single precision. Use dtype="float64".'


def fallback_notes(uncertainty: Uncertainty) -> Iterator[str]:
    """On robust intervals that were asked for and could not be given."""
    yield from unused_cluster_notes(uncertainty)
    if uncertainty.fell_back:
        yield (
            f"There are too few clusters ({uncertainty.sandwich.count} of {uncertainty.sandwich.units.name}) for "
            f"robust intervals, so these are posterior intervals. {_posterior_width(uncertainty.posterior)}"
        )


def unused_cluster_notes(intervals: Intervals) -> Iterator[str]:
    """On named clusters that are too few, so that a grouping factor stands in for them."""
    design, used = intervals.clusters.design, intervals.clusters.units
    if (named := design.cluster) and intervals.robust and named.name != used.name and not has_effects(design, named):
        yield (
            f"There are too few clusters ({len(named.levels)} of {named.name}), so the intervals are clustered on "
            f"{used.name}, and may be too narrow. Give {named.name} an effect in the formula, random or fixed."
        )


def _cancellation(posterior: Posterior) -> float:
    """By how much the rows outweigh a random effect's prior, which the Schur complement must subtract away."""
    design, ratios = posterior.design, [0.0]
    for factor, grouping in enumerate(design.groupings):
        variance = np.einsum(
            "qij,ij->q", posterior.covariances(factor).mean(axis=(1, 2)), grouping.columns.T @ grouping.columns
        )
        ratios.append(np.max(variance / len(grouping.levels) / (4 * posterior.scale.mean(axis=(1, 2)) ** 2)))
    return max(ratios)


def thin_terms(intervals: Intervals) -> str:
    """The terms much of whose variance the clusters' scores cannot show, or nothing."""
    if not (intervals.robust and len(intervals.clusters.thin)):
        return ""
    marked = np.diag(intervals.own(0)) > np.diag(intervals.covariance(0)) / 4
    return listed(list(compress(intervals.terms, marked)))


def _thin_notes(uncertainty: Uncertainty) -> Iterator[str]:
    if terms := thin_terms(uncertainty):
        yield (
            f"Very few clusters bear on {terms}, so their intervals lean on the posterior. "
            f"{_posterior_width(uncertainty.posterior)}"
        )


def _posterior_width(posterior: Posterior) -> str:
    """Which way posterior intervals err."""
    if where := _floored_levels(posterior):
        return f"They may be much too wide at {where}, where the floor for zero counts inflates sigma."
    return "They rest on the working likelihood, and may be too narrow or too wide."


def _floored_levels(posterior: Posterior) -> str:
    """The levels at which the jitter's floor makes up much of sigma, which is the mean check loss."""
    design, smoothing = posterior.design, posterior.model.smoothing
    if not isinstance(smoothing, Jitter):
        return ""
    level, zeros = np.array(posterior.quantiles), design.weights * (design.counts == 0) / design.weights.sum()
    loss = level * (1 - level) * (np.maximum(linear_mean(posterior, design) - np.log(smoothing.zeta), 0) @ zeros)
    return marked_levels(posterior.quantiles, loss > FLOOR_SHARE * posterior.scale.mean(axis=(1, 2)))


def zero_notes(design: Design, quantiles: tuple[float, ...], linear: np.ndarray) -> Iterator[str]:
    """On levels at which most rows' quantile is zero. `linear` is eta, (quantiles, rows)."""
    if where := marked_levels(quantiles, _share_at_most(0, design, quantiles, linear) > 0.5):
        yield (
            f"At {where} the count is zero for most rows, so the coefficients there describe the chance of a zero "
            "and not the size of a count. For that, ask a higher level."
        )


def _share_at_most(count: int, design: Design, quantiles: tuple[float, ...], linear: np.ndarray) -> np.ndarray:
    return np.average(linear <= np.log(count + 1 - np.array(quantiles)[:, None]), axis=1, weights=design.weights)


def _count_notes(posterior: Posterior) -> Iterator[str]:
    design, quantiles, linear = posterior.design, posterior.quantiles, linear_mean(posterior, posterior.design)
    yield from zero_notes(design, quantiles, linear)
    if design.groupings and (where := _floored_levels(posterior)):
        yield (
            f"At {where} the floor log(zeta) that stands in for zero counts drives sigma, which shrinks the random "
            'effects. joint=True has no floor. smoothing="interval" has no floor either, but it shifts the '
            "coefficients at low counts."
        )
    is_low = _share_at_most(LOW_COUNT, design, quantiles, linear) > LOW_SHARE
    if isinstance(posterior.model.smoothing, Interval) and (where := marked_levels(quantiles, is_low)):
        yield (
            f"At {where} many counts are low. There interval smoothing leans on the shape of the asymmetric Laplace, "
            "so its coefficients can lie many standard errors from those of the jittered quantile, and more rows do "
            "not help. joint=True has neither that bias nor the jitter's floor."
        )


def _short_panel_notes(posterior: Posterior) -> Iterator[str]:
    design = posterior.design
    sizes = [np.median(rows_by_level(design, each)) for each in design.groupings if not is_of_single_rows(design, each)]
    tails = marked_levels(posterior.quantiles, (min(level, 1 - level) < TAIL + 1e-9 for level in posterior.quantiles))
    if tails and sizes and (rows := min(sizes)) < SHORT_PANEL:
        slopes = f" And slopes at {tails} are pulled toward the median's wherever the spread depends on a covariate."
        yield (
            f"With about {rows:.0f} row{'s' * (round(rows) > 1)} a subject, the predicted {tails} "
            f"{'are' if ',' in tails else 'is'} pulled inward: more new counts will fall beyond than the level says, "
            f"however many subjects there are.{slopes * (posterior.correction is None)} joint=True is free of this."
        )
    if posterior.correction:
        yield "The jackknife corrects the coefficients with robust intervals. Draws and predictions are uncorrected."


def _model_notes(posterior: Posterior) -> Iterator[str]:
    design, model = posterior.design, posterior.model
    if model.prior.coefficients.has_penalty:
        yield "The lasso shrinks coefficients toward zero. That bias remains, and no interval here allows for it."
    if model.sampler == "paper":
        yield 'The paper\'s step for sigma is not its true conditional. sampler="blocked" is exact.'
    if design.recipe["weight_type"] is None and (design.weights % 1).any():
        yield "Weights that are not whole numbers make the latent responses' share of the variance approximate."
