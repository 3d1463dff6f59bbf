"""Plain-language notes on anything doubtful in a joint fit."""

from collections.abc import Iterator

import numpy as np

from jaxqr.analysis.diagnostics.design_notes import (
    lagged_response_notes,
    rows_by_level,
    single_row_notes,
    table_notes,
)
from jaxqr.analysis.diagnostics.estimate_notes import (
    lost_error_notes,
    stand_in_notes,
    thin_tail_notes,
    unused_cluster_notes,
    zero_notes,
)
from jaxqr.analysis.diagnostics.extremes import heap_notes, open_cell_notes, stray_notes
from jaxqr.analysis.diagnostics.inputs import input_notes
from jaxqr.analysis.diagnostics.mundlak import Scores, mundlak_notes
from jaxqr.analysis.diagnostics.random_slopes import random_slope_notes
from jaxqr.analysis.diagnostics.separation import separation_notes
from jaxqr.analysis.diagnostics.smooth_notes import narrow_basis_notes
from jaxqr.analysis.diagnostics.stray_covariates import stray_covariate_notes
from jaxqr.analysis.diagnostics.visits import adjusted_visit_notes
from jaxqr.analysis.diagnostics.wording import listed, marked_quantiles
from jaxqr.analysis.inference.clusters import row_copies, subjects
from jaxqr.design import Design
from jaxqr.design.arrays import censoring_of
from jaxqr.models.joint.fitting.laplace.choice import doubt, has_two_effects
from jaxqr.models.joint.fitting.leaning import unit_terms
from jaxqr.models.joint.fitting.preparation import is_weighted_afterwards
from jaxqr.models.joint.fitting.record import JointPosterior
from jaxqr.models.joint.inference.intervals import JointIntervals
from jaxqr.models.joint.inference.predictive import Predictive
from jaxqr.models.joint.inference.probabilities import probability_integrals
from jaxqr.preparation.panel import canonical_order
from jaxqr.support.checks import LARGEST_LINEAR
from jaxqr.support.mentions import mention

FEWEST_BEYOND = 10
"""Rows expected beyond a quantile, under which its intervals cover too little."""
FAR_TAIL = 0.1
"""With two rows a subject, intervals held up to this far into a tail, and not at 0.05."""
LARGEST_MISFIT = 0.04
"""How far the model's probabilities may miss the data's without a note, however many rows there are."""
CHECKED_ROWS = 3200
"""The most rows that are checked for that."""


def notes(intervals: JointIntervals, predictive: Predictive, sampling: list[str]) -> list[str]:
    """All of a fit's notes, the most pressing first. `sampling` are those on its run."""
    posterior = intervals.posterior
    design = posterior.design
    typical = design.offset + intervals.estimates @ design.fixed.T
    return [
        *input_notes(design),
        *stray_notes(design, resists=True),
        *stray_covariate_notes(design),
        *sampling,
        *_rough_normal_notes(posterior),
        *_free_dummy_notes(posterior),
        *single_row_notes(design),
        *separation_notes(design),
        *_narrow_basis_notes(intervals),
        *lagged_response_notes(design),
        *_random_effect_notes(intervals),
        *adjusted_visit_notes(design),
        *fallback_notes(intervals),
        *stand_in_notes(intervals),
        *thin_tail_notes(intervals),
        *few_row_notes(design, posterior.quantiles),
        *short_subject_notes(design, posterior.quantiles),
        *heap_notes(design, takes_bounds=True),
        *_beyond_bound_notes(posterior, typical),
        *misfit_notes(predictive),
        *zero_notes(design, posterior.quantiles, typical),
        *table_notes(design, weighs_subjects=is_weighted_afterwards(design)),
    ]


def _narrow_basis_notes(intervals: JointIntervals) -> Iterator[str]:
    working = intervals.working
    if working:
        yield from narrow_basis_notes(intervals, working.survey * working.scores)


def _random_effect_notes(intervals: JointIntervals) -> Iterator[str]:
    """Note effects that go with a covariate, and a random slope that the model lacks."""
    working = intervals.working
    if not working:
        return
    weighted = Scores(working.equations, working.survey * working.information, working.survey * working.scores)
    yield from mundlak_notes(intervals, lambda _: weighted)
    unweighted = Scores(working.equations, working.information, working.scores)
    yield from random_slope_notes(intervals.posterior.design, unweighted)


def approximation_notes(posterior: JointPosterior) -> Iterator[str]:
    """Note a Laplace approximation that failed its checks, or that passed them where the chain had given up."""
    if posterior.can_approximate:
        yield f"The Laplace approximation passes its checks on this table. Use {mention('method', 'laplace')}."
    checks = posterior.approximation
    if checks is None or checks.has_passed:
        return
    if not checks.is_settled:
        fault = "its search for the mode did not settle"
    elif not checks.is_curved:
        fault = "the posterior is flat in some direction"
    elif not checks.is_normal:
        fault = "the posterior is far from normal"
    else:
        fault = f"finer nodes move its mode by {checks.shift:.1f} SD"
    yield (
        f"The Laplace approximation has failed a check: {fault}. Do not rely on these estimates. Use "
        f"{mention('method', 'mcmc')}."
    )


def _rough_normal_notes(posterior: JointPosterior) -> Iterator[str]:
    if not posterior.approximation:
        return
    if reason := doubt(posterior.design):
        yield (
            f"With {reason}, the Laplace approximation is rough, and its standard errors can be far off. Report those "
            f"of {mention('method', 'mcmc')}."
        )
    elif has_two_effects(posterior.design):
        yield (
            "Where a covariate has a random slope, the Laplace approximation makes its standard error about 6% too "
            f"small. Report those of {mention('method', 'mcmc')}."
        )


def _free_dummy_notes(posterior: JointPosterior) -> Iterator[str]:
    """Note a saved fit whose units' dummies do not lean on the first stage. Its estimates are kept as they were."""
    if free := [each for each in unit_terms(posterior.design) if each not in posterior.unit_terms]:
        yield (
            f"The release that saved this fit left the dummies of {listed(free)} free at each quantile. That makes the "
            "other coefficients' intervals too narrow in the tails. Fit it again."
        )


def fallback_notes(intervals: JointIntervals) -> Iterator[str]:
    """Note robust intervals that could not be given."""
    yield from lost_error_notes(intervals)
    yield from unused_cluster_notes(intervals)


def few_row_notes(design: Design, quantiles: tuple[float, ...]) -> Iterator[str]:
    """Note quantiles that rest on few rows."""
    beyond = design.weights.sum() * np.minimum(quantiles, 1 - np.array(quantiles))
    if where := marked_quantiles(quantiles, beyond < FEWEST_BEYOND - 1e-9):
        yield (
            f"Fewer than {FEWEST_BEYOND} rows are expected beyond {where}. Coefficients there rest on those few rows, "
            "and their intervals may be too narrow."
        )


def short_subject_notes(design: Design, quantiles: tuple[float, ...]) -> Iterator[str]:
    """Note far quantiles where the effects hide much of the rows' scatter, so that the model has to fill it in."""
    if not design.groupings:
        return
    units = subjects(design)
    sizes = rows_by_level(design, units)
    if np.median(sizes[units.codes]) > 2:
        return
    is_far = np.minimum(quantiles, 1 - np.array(quantiles)) < FAR_TAIL - 1e-9
    if where := marked_quantiles(quantiles, is_far):
        yield (
            f"Most rows belong to a level of {units.name} with one or two, so the model's shape partly decides "
            f"{where}. Slopes there may lean toward the median's, and their intervals may be too narrow. Rely on "
            f"quantiles from {FAR_TAIL} to {1 - FAR_TAIL}."
        )


def _beyond_bound_notes(posterior: JointPosterior, typical: np.ndarray) -> Iterator[str]:
    """Note quantiles that lie past a bound for most rows. `typical` is eta without the effects, (quantiles, rows)."""
    design = posterior.design
    quantiles = np.array(posterior.quantiles)[:, None]
    limits = design.limits_of(design)
    if limits is None or not design.is_censored:
        return
    mean_a = np.zeros(len(design.y))
    for at, grouping in enumerate(design.groupings):
        columns = grouping.columns @ posterior.basis.random[at]
        mean_a += np.sum(columns * posterior.effect_means[at].T[grouping.codes], axis=1)
    linear = typical + design.scaling.unit * posterior.loadings[:, None] * mean_a
    if design.bounds is None:
        yield from open_cell_notes(design, posterior.quantiles, linear, censors=True)
        return
    values = linear if design.is_measured else np.floor(quantiles + np.exp(np.minimum(linear, LARGEST_LINEAR)))
    is_beyond = censoring_of(values, limits, of_counts=not design.is_measured) != 0
    shares_beyond = np.average(is_beyond, axis=1, weights=design.weights)
    if where := marked_quantiles(posterior.quantiles, shares_beyond > 0.5):
        yield (
            f"For most rows, the fit puts {where} at or beyond a bound. The coefficients there rest on the model's "
            "shape and not on the data. Rely on quantiles further from the bound."
        )


def misfit_notes(predictive: Predictive) -> Iterator[str]:
    """Note if each row's place in its distribution, given the other rows, is less uniform than chance allows."""
    design = predictive.stage.design
    chosen = canonical_order(design)[:CHECKED_ROWS]  # That order is as good as random.
    weights = predictive.stage.weights[chosen]
    # A row's place lies evenly between its lower and upper probability.
    lower, upper = probability_integrals(predictive, chosen)
    quantiles = np.linspace(0.05, 0.95, 19)
    under = np.clip((quantiles[:, None] - lower) / np.maximum(upper - lower, 1e-12), 0, 1)
    misfit = np.abs(np.average(under, axis=1, weights=weights) - quantiles).max()

    copies = row_copies(design)[chosen]
    effective_rows = weights.sum() ** 2 / np.sum(weights**2 / np.maximum(copies, 1))  # By Kish's formula.
    by_chance = 1.36 / np.sqrt(effective_rows)  # Kolmogorov's bound at 5%.
    if misfit > max(LARGEST_MISFIT, by_chance):
        note = (
            f"The model's probabilities miss the {design.noun}s' by up to {misfit:.2f}, as when those "
            "heap on some values or fall in two groups. Predictions and standard errors are then rough. Check them "
            "with cross_validate."
        )
        if design.is_measured and design.y.min() > 0:
            note += " If they are very skewed, fit their logarithm."
        yield note
