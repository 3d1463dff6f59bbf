"""Plain-language notes on anything doubtful in a fit of the paper's model."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.chain_notes import convergence_notes
from jaxqr.analysis.diagnostics.design_notes import (
    is_of_single_rows,
    lagged_response_notes,
    rows_by_level,
    single_row_notes,
    table_notes,
)
from jaxqr.analysis.diagnostics.estimate_notes import (
    lost_error_notes,
    share_at_most,
    stand_in_notes,
    thin_tail_notes,
    unused_cluster_notes,
    zero_notes,
)
from jaxqr.analysis.diagnostics.extremes import heap_notes, open_cell_notes, stray_notes
from jaxqr.analysis.diagnostics.inputs import input_notes
from jaxqr.analysis.diagnostics.mundlak import Scores, marginal_precision, mundlak_notes
from jaxqr.analysis.diagnostics.random_slopes import random_slope_notes
from jaxqr.analysis.diagnostics.separation import separation_notes
from jaxqr.analysis.diagnostics.smooth_notes import narrow_basis_notes
from jaxqr.analysis.diagnostics.stray_covariates import stray_covariate_notes
from jaxqr.analysis.diagnostics.visits import adjusted_visit_notes
from jaxqr.analysis.diagnostics.wording import marked_quantiles
from jaxqr.analysis.inference.clusters import row_copies
from jaxqr.analysis.inference.columns import StandardColumns
from jaxqr.models.separate.fitting.parameters import parameters
from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.models.separate.inference.intervals import SeparateIntervals
from jaxqr.models.separate.inference.linear import linear_mean
from jaxqr.models.separate.inference.sandwich import working_model
from jaxqr.models.separate.smoothing import Interval, Jitter
from jaxqr.support.mentions import mention

SHORT_PANEL = 10
"""A panel is short if its typical subject has fewer rows than this."""
TAIL = 0.2
"""A quantile level is in a tail if it lies within this of zero or one."""
FEW_FOR_A_CURVE = 200
"""With fewer rows than this beyond a quantile, its smooths may follow noise."""
FLOOR_SHARE = 0.25
"""The jitter's floor drives sigma if it makes up more than this share of it."""
LOW_COUNT = 1
LOW_SHARE = 0.25
"""Counts are low at a quantile level where more than this share of the rows have a quantile of at most this count."""


def notes(intervals: SeparateIntervals, diagnosed: pd.DataFrame) -> list[str]:
    """All the notes on a fit, the most pressing first."""
    posterior = intervals.posterior
    design = posterior.design
    return [
        *input_notes(design),
        *stray_notes(design, resists=False),
        *stray_covariate_notes(design),
        *sampling_notes(posterior, diagnosed),
        *single_row_notes(design),
        *separation_notes(design),
        *narrow_basis_notes(intervals, posterior.scores[_nearest_median(posterior)]),
        *lagged_response_notes(design),
        *mundlak_notes(intervals, partial(_mundlak_scores, posterior)),
        *random_slope_notes(design, _working_scores(posterior)),
        *adjusted_visit_notes(design),
        *fallback_notes(intervals),
        *stand_in_notes(intervals),
        *thin_tail_notes(intervals),
        *heap_notes(design, takes_bounds=False),
        *_open_cell_notes(posterior),
        *_count_notes(posterior),
        *_short_panel_notes(posterior),
        *_short_category_notes(posterior),
        *_model_notes(posterior),
        *table_notes(design),
    ]


def sampling_notes(posterior: Posterior, diagnosed: pd.DataFrame) -> Iterator[str]:
    """Notes on draws that cannot be trusted."""
    yield from convergence_notes(posterior.design, posterior.settings, parameters(posterior), diagnosed)
    if posterior.settings.dtype == "float32" and _cancellation(posterior) > 1e4:
        yield (
            "The subjects differ too much, beside their rows' scatter, for single precision. Use "
            f"{mention('dtype', 'float64')}."
        )


def fallback_notes(intervals: SeparateIntervals) -> Iterator[str]:
    """Notes on robust intervals that were asked for and could not be given."""
    yield from lost_error_notes(intervals)
    yield from unused_cluster_notes(intervals)


def _cancellation(posterior: Posterior) -> float:
    """The most that the rows outweigh a random effect's prior, which the Schur complement must subtract away."""
    sigma = posterior.scale.mean(axis=(1, 2))
    ratios = [0.0]
    for factor, grouping in enumerate(posterior.design.groupings):
        covariances = posterior.covariances(factor).mean(axis=(1, 2))
        # The variance of q'alpha, summed over the rows, at each quantile level.
        variance = np.einsum("qij,ij->q", covariances, grouping.columns.T @ grouping.columns)
        ratios.append(np.max(variance / len(grouping.levels) / (4 * sigma**2)))
    return max(ratios)


def _open_cell_notes(posterior: Posterior) -> Iterator[str]:
    design = posterior.design
    if design.is_censored:
        yield from open_cell_notes(design, posterior.quantiles, linear_mean(posterior, design), censors=False)


def _floored_quantiles(posterior: Posterior) -> str:
    """The quantiles at which the jitter's floor makes up much of sigma, which is the mean check loss."""
    design = posterior.design
    smoothing = posterior.model.smoothing
    if not isinstance(smoothing, Jitter):
        return ""
    p = np.array(posterior.quantiles)
    share_if_zero = np.where(design.y == 0, design.weights, 0) / design.weights.sum()
    above_floor = np.maximum(linear_mean(posterior, design) - np.log(smoothing.zeta), 0)
    loss = p * (1 - p) * (above_floor @ share_if_zero)
    return marked_quantiles(posterior.quantiles, loss > FLOOR_SHARE * posterior.scale.mean(axis=(1, 2)))


def _count_notes(posterior: Posterior) -> Iterator[str]:
    design = posterior.design
    if design.is_measured:
        return
    quantiles = posterior.quantiles
    linear = linear_mean(posterior, design)
    yield from zero_notes(design, quantiles, linear)
    floored = _floored_quantiles(posterior) if design.groupings else ""
    if floored:
        yield (
            f"At {floored} the floor log(zeta) that stands in for zero counts drives sigma, which shrinks the random "
            f"effects. {mention('joint', True)} has no floor. {mention('smoothing', 'interval')} has no floor either, "
            "but it shifts the coefficients at low counts."
        )
    is_low = share_at_most(LOW_COUNT, design, quantiles, linear) > LOW_SHARE
    low = marked_quantiles(quantiles, is_low)
    if low and isinstance(posterior.model.smoothing, Interval):
        yield (
            f"At {low} many counts are low. There interval smoothing leans on the shape of the asymmetric Laplace, so "
            "its coefficients can lie many standard errors from those of the jittered quantile, and more rows do not "
            f"help. {mention('joint', True)} has neither that bias nor the jitter's floor."
        )


def _short_panel_notes(posterior: Posterior) -> Iterator[str]:
    design = posterior.design
    repeated = [each for each in design.groupings if not is_of_single_rows(design, each)]
    rows = min((np.median(rows_by_level(design, each)) for each in repeated), default=np.inf)
    tails = marked_quantiles(posterior.quantiles, _tail_shares(posterior) < TAIL + 1e-9)
    if tails and rows < SHORT_PANEL:
        noun = "rows" if round(rows) > 1 else "row"
        verb = "are" if "," in tails else "is"
        note = (
            f"With about {rows:.0f} {noun} a subject, the predicted {tails} {verb} pulled inward: too many new "
            f"{design.noun}s will fall beyond, however many subjects there are."
        )
        if posterior.correction is None:
            note += f" And slopes at {tails} are pulled toward the median's wherever the spread depends on a covariate."
        yield f"{note} {mention('joint', True)} is free of this."
    if posterior.correction:
        yield "The jackknife corrects the coefficients with robust intervals. Draws and predictions are uncorrected."


def _short_category_notes(posterior: Posterior) -> Iterator[str]:
    """A note on quantiles beyond which a level of a large category expects no row. Its dummy fits its extreme row."""
    design = posterior.design
    widths = Counter(compress(design.term_of, design.is_folded))
    if not widths:
        return
    [(term, dummies)] = widths.most_common(1)
    rows = row_copies(design).sum() / (dummies + 1)
    tails = marked_quantiles(posterior.quantiles, rows * _tail_shares(posterior) < 1 - 1e-9)
    if tails:
        yield (
            f"A level of {term} has about {rows:.0f} rows, too few to place {tails}. Predictions there are pulled "
            f"inward: too many new {design.noun}s will fall beyond. {mention('joint', True)} mends most of that."
        )


def _model_notes(posterior: Posterior) -> Iterator[str]:
    design = posterior.design
    model = posterior.model
    shares = _tail_shares(posterior)
    rows_beyond = design.weights.sum() * shares
    tails = marked_quantiles(posterior.quantiles, (shares < TAIL) & (rows_beyond < FEW_FOR_A_CURVE))
    if design.smooths and tails:
        yield (
            f"Few rows lie beyond {tails}, and here each quantile's smooths rest on their own rows, so they may "
            f"follow noise. With {mention('joint', True)} a tail's curve leans on the median's."
        )
    if model.prior.coefficients.has_penalty:
        yield "The lasso shrinks coefficients toward zero. That bias remains, and no interval here allows for it."
    if model.sampler == "paper":
        yield f"The paper's step for sigma is not its true conditional. {mention('sampler', 'blocked')} is exact."
    if design.options.weight_type is None and (design.weights % 1).any() and not design.is_measured:
        yield "Weights that are not whole numbers make the latent responses' share of the variance approximate."


def _tail_shares(posterior: Posterior) -> np.ndarray:
    """The share of the rows that lie beyond each quantile, on its side away from the median."""
    p = np.array(posterior.quantiles)
    return np.minimum(p, 1 - p)


def _nearest_median(posterior: Posterior) -> int:
    return int(np.abs(np.array(posterior.quantiles) - 0.5).argmin())


def _working_scores(posterior: Posterior) -> Scores:
    """The scores at the quantile level nearest the median, with the working likelihood's own information."""
    p_index = _nearest_median(posterior)
    equations, information = working_model(posterior, p_index)
    return Scores(equations, information, posterior.scores[p_index])


def _mundlak_scores(posterior: Posterior, columns: StandardColumns) -> Scores:
    """The scores at the quantile level nearest the median, where a short panel biases the slopes least.

    The rows' information is scaled until the working model gives the posterior's variances. The asymmetric Laplace's
    own is far too low where the floor for zeros inflates sigma.
    """
    p_index = _nearest_median(posterior)
    equations, information = working_model(posterior, p_index)
    draws = posterior.coefficients[p_index, ..., : posterior.design.plain]
    variances = np.maximum(draws.var(axis=1, ddof=1).mean(axis=0), 1e-300)
    to_user = np.linalg.inv(columns.transform)
    for _ in range(2):  # Gauss-Newton steps on the logarithms.
        precision, absorbed = marginal_precision(equations, information, columns)
        covariance = to_user @ np.linalg.inv(precision)
        modelled = np.sum(covariance * to_user, axis=1)
        elasticity = 1 - np.sum(covariance @ (absorbed.T @ absorbed) * covariance, axis=1) / modelled
        step = elasticity**3 @ np.log(modelled / variances) / (np.sum(elasticity**4) + 0.01)
        information = information * np.exp(np.clip(step, -1, 3))
    return Scores(equations, information, posterior.scores[p_index])
