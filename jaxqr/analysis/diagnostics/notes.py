"""Plain-language notes on anything doubtful in a fit."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.clusters import subjects
from jaxqr.analysis.inference.uncertainty import Uncertainty
from jaxqr.analysis.prediction.covariates import is_continuous
from jaxqr.analysis.prediction.linear import linear_mean
from jaxqr.design.levels import factorize, label
from jaxqr.posterior.record import Posterior
from jaxqr.sampler.priors.coefficients import Lasso
from jaxqr.sampler.smoothing import Jitter

HIGHEST_RHAT = 1.05
LOWEST_ESS = 100
TARGET_RHAT = 1.01
SHORT_PANEL = 10
TAIL = 0.2


def notes(uncertainty: Uncertainty, diagnosed: pd.DataFrame) -> list[str]:
    """The most pressing first."""
    posterior = uncertainty.posterior
    return [
        *sampling_notes(posterior, diagnosed),
        *fallback_notes(uncertainty),
        *_thin_notes(uncertainty),
        *_count_notes(posterior),
        *_model_notes(posterior),
    ]


def sampling_notes(posterior: Posterior, diagnosed: pd.DataFrame) -> Iterator[str]:
    """On draws that cannot be trusted."""
    worst, fewest = diagnosed.loc[diagnosed["rhat"].idxmax()], diagnosed.loc[diagnosed["ess"].idxmin()]
    figures = (
        f"R-hat reaches {worst['rhat']:.3f} ({worst['term']} at quantile {worst['quantile']:g}) and "
        f"ESS falls to {fewest['ess']:.0f} ({fewest['term']} at quantile {fewest['quantile']:g})"
    )
    target = posterior.settings.target_ess
    if target and (fewest["ess"] < target or worst["rhat"] >= TARGET_RHAT):
        cap = posterior.settings.max_draws
        yield f"Sampling stopped at max_draws={cap}, short of target_ess={target:g}: {figures}."
    elif worst["rhat"] > HIGHEST_RHAT or fewest["ess"] < LOWEST_ESS:
        yield f"The chains have not converged: {figures}. Raise draws and warmup, or set target_ess."
    if posterior.settings.dtype == "float32" and _cancellation(posterior) > 1e4:
        yield 'The subjects differ too much, beside their rows\' scatter, for single precision. Use dtype="float64".'


def fallback_notes(uncertainty: Uncertainty) -> Iterator[str]:
    """On robust intervals that were asked for and could not be given."""
    if uncertainty.fell_back:
        yield (
            f"There are too few clusters ({uncertainty.sandwich.count} of {uncertainty.sandwich.units.name}) for "
            "robust intervals, so these are posterior intervals, which may be too narrow."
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


def _levels(posterior: Posterior, marked: Iterable[bool]) -> str:
    """The marked levels in words, or nothing."""
    levels = [f"{level:g}" for level, mark in sorted(zip(posterior.quantiles, marked, strict=True)) if mark]
    listed = ", ".join(levels if len(levels) <= 6 else [*levels[:3], "...", *levels[-2:]])
    return listed and f"quantile{'s' * (len(levels) > 1)} {listed}"


def _thin_notes(uncertainty: Uncertainty) -> Iterator[str]:
    if uncertainty.robust and len(uncertainty.sandwich.thin):
        marked = np.diag(uncertainty.split(0)[1]) > np.diag(uncertainty.covariance(0)) / 4
        if terms := [term for term, mark in zip(uncertainty.posterior.design.terms, marked, strict=True) if mark]:
            yield (
                f"Very few clusters bear on {', '.join(terms[:5])}{' and others' * (len(terms) > 5)}. "
                "Their intervals lean on the posterior, and may be too narrow."
            )


def _count_notes(posterior: Posterior) -> Iterator[str]:
    design, smoothing = posterior.design, posterior.model.smoothing
    linear, level = linear_mean(posterior, design), np.array(posterior.quantiles)[:, None]
    share = design.weights / design.weights.sum()
    zero = linear <= np.log(1 - level)
    if where := _levels(posterior, zero @ share > 0.5):
        yield f"At {where} the count is zero for most rows, so the coefficients there say little. Ask a higher level."
    yield from islice(_zero_category_notes(posterior, zero & (zero @ share <= 0.5)[:, None]), 3)
    if isinstance(smoothing, Jitter):
        floor = level * (1 - level) * np.maximum(linear - np.log(smoothing.zeta), 0) @ (share * (design.counts == 0))
        if where := _levels(posterior, floor > 0.25 * posterior.scale.mean(axis=(1, 2))):
            yield (
                f"At {where} the floor log(zeta) that stands in for zero counts drives sigma, which shrinks any "
                'random effects. smoothing="interval" has no floor.'
            )


def _zero_category_notes(posterior: Posterior, zero: np.ndarray) -> Iterator[str]:
    """On categories in which the fitted quantile is zero throughout. `zero` is (quantiles, rows)."""
    design = posterior.design
    for name in design.covariates if zero.any() else ():
        codes, values = factorize(design.frame[name])
        if len(values) > len(design.terms) + 1:  # Too many values for each to have a coefficient.
            continue
        all_zero = np.stack([np.bincount(codes, ~each) == 0 for each in zero], axis=1)
        for value, marked in zip(values, all_zero, strict=True):
            if marked.any() and not is_continuous(design, name):
                yield (
                    f"At {_levels(posterior, marked)} the count is zero wherever {name} is {label(value)}. The data "
                    "only bound that effect: its size comes from the floor or the prior, and more draws will not help."
                )


def _model_notes(posterior: Posterior) -> Iterator[str]:
    design, model = posterior.design, posterior.model
    rows = np.median(np.bincount(subjects(design).codes, design.weights))
    tails = _levels(posterior, (min(level, 1 - level) < TAIL + 1e-9 for level in posterior.quantiles))
    if posterior.correction:
        yield "The jackknife corrects the coefficients with robust intervals. Draws and predictions are uncorrected."
    elif design.groupings and rows < SHORT_PANEL and tails:
        yield (
            f"With about {rows:.0f} rows a subject, slopes at {tails} are pulled toward the median's wherever the "
            'spread depends on a covariate. correction="jackknife" removes much of that bias, at a cost in variance.'
        )
    if isinstance(model.prior.coefficients, Lasso):
        yield "The lasso shrinks coefficients toward zero. That bias remains, and no interval here allows for it."
    if model.sampler == "paper":
        yield 'The paper\'s step for sigma is not its true conditional. sampler="blocked" is exact.'
    if (design.weights % 1).any():
        yield "Weights that are not whole numbers make the latent responses' share of the variance approximate."
    if design.dropped:
        yield f"{design.dropped:,} of the table's rows had missing values and were dropped."
