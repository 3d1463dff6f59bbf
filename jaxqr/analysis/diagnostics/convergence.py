"""Rank-normalised split R-hat and bulk ESS (Vehtari and others 2021), for many parameters at once.

ArviZ gives the same numbers, but takes seconds to import and loops over the parameters in Python.
Draws have the trailing axes (replicates, draws).
"""

from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import fft, special

from jaxqr.posterior.parameters import Parameter, shown


def diagnostics(quantiles: tuple[float, ...], found: list[Parameter], *, own_targets: bool = False) -> pd.DataFrame:
    """Tabulate R-hat and ESS for a summary's rows. A smooth has the worst of its own and of its basis's."""
    rhat, ess = np.stack([diagnose(each.draws, own_targets=own_targets) for each in found], axis=-1)
    for at, parameter in enumerate(found):
        if parameter.kind == "smooth":
            basis = [other for other, each in enumerate(found) if each.smooth == parameter.term]
            rhat[:, at] = rhat[:, [at, *basis]].max(axis=1)
            ess[:, at] = ess[:, [at, *basis]].min(axis=1)
    has_row = [each.smooth is None for each in found]
    return labelled(quantiles, found).assign(rhat=rhat[:, has_row].ravel(), ess=ess[:, has_row].ravel())


def labelled(quantiles: tuple[float, ...], found: list[Parameter]) -> pd.DataFrame:
    """The columns `quantile`, `kind` and `term` of a summary."""
    rows = shown(found)
    return pd.DataFrame(
        {
            "quantile": np.repeat(quantiles, len(rows)),
            "kind": [each.kind for each in rows] * len(quantiles),
            "term": [each.term for each in rows] * len(quantiles),
        }
    )


def diagnose(draws: np.ndarray, *, own_targets: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and bulk ESS.

    With `own_targets`, each replicate has a target of its own, so only its two halves are compared.
    """
    halves = split(draws)
    if not own_targets:
        halves = halves.reshape(*draws.shape[:-2], 1, -1, halves.shape[-1])
    bulk = _normal_scores(halves)
    tails = _normal_scores(np.abs(halves - np.median(halves, axis=(-2, -1), keepdims=True)))
    return np.maximum(_rhat(bulk), _rhat(tails)), effective_size(bulk).sum(axis=-1)


def split(draws: np.ndarray) -> np.ndarray:
    """Halve each chain, from (..., draws) to (..., 2, draws / 2)."""
    half = draws.shape[-1] // 2
    return np.stack([draws[..., :half], draws[..., -half:]], axis=-2)


def standard_error(draws: np.ndarray) -> np.ndarray:
    """The Monte Carlo error of the mean."""
    halves = split(draws).reshape(*draws.shape[:-2], -1, draws.shape[-1] // 2)
    return draws.std(axis=(-2, -1)) / np.sqrt(effective_size(halves))


def effective_size(chains: np.ndarray) -> np.ndarray:
    """The effective sample size of (..., chains, draws), by Geyer's initial monotone sequence."""
    count, length = chains.shape[-2:]
    means = chains.mean(axis=-1, keepdims=True)
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - means, size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=-2)
    autocovariance = fft.irfft(power, size)[..., :length] / length
    variance = autocovariance[..., :1]
    within = variance * length / (length - 1)
    pooled = variance + means.var(axis=-2, ddof=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = np.nan_to_num(1 - (within - autocovariance) / pooled, nan=1.0)
    correlation[..., 0] = 1

    # The sums of successive pairs of autocorrelations are made to fall, and are cut off where they turn negative.
    lags = 2 * max((length - 1) // 2, 1)
    even = correlation[..., 0:lags:2]
    pairs = even + correlation[..., 1:lags:2]
    pairs[..., -1] = 0
    monotone = np.maximum(np.minimum.accumulate(pairs, axis=-1), 0)
    pairs_kept = (monotone > 0).sum(axis=-1, keepdims=True)
    next_even = np.take_along_axis(even, pairs_kept, axis=-1)[..., 0]
    autocorrelation_time = 2 * monotone.sum(axis=-1) - 1 + np.maximum(next_even, 0)
    return count * length / np.maximum(autocorrelation_time, 1 / np.log10(count * length))


@lru_cache(maxsize=2)
def _scores(size: int) -> np.ndarray:
    """Blom's normal scores of the ranks from 1 to `size`."""
    return special.ndtri((np.arange(1, size + 1) - 3 / 8) / (size + 1 / 4))


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    flat = chains.reshape(*chains.shape[:-2], -1)
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, np.argsort(flat, axis=-1), _scores(flat.shape[-1]), axis=-1)
    return scores.reshape(chains.shape)


def _rhat(chains: np.ndarray) -> np.ndarray:
    """The R-hat of (..., sets, chains, draws), which compares the chains within each set."""
    within = chains.var(axis=-1, ddof=1).mean(axis=(-2, -1))
    between = chains.mean(axis=-1).var(axis=-1, ddof=1).mean(axis=-1)
    return np.sqrt(1 - 1 / chains.shape[-1] + between / within)
