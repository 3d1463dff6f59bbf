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
    """`quantile, kind, term, rhat, ess`. A smooth has the worst of its own and of its basis's."""
    rhat, ess = np.stack([diagnose(each.draws, own_targets=own_targets) for each in found], axis=-1)
    for at, smooth in ((at, each.term) for at, each in enumerate(found) if each.kind == "smooth"):
        own = [at, *(other for other, each in enumerate(found) if each.smooth == smooth)]
        rhat[:, at] = rhat[:, own].max(axis=1)
        ess[:, at] = ess[:, own].min(axis=1)
    has_row = [each.smooth is None for each in found]
    return labelled(quantiles, found).assign(rhat=rhat[:, has_row].ravel(), ess=ess[:, has_row].ravel())


def labelled(quantiles: tuple[float, ...], found: list[Parameter]) -> pd.DataFrame:
    """`quantile, kind, term` of a summary's rows."""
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
    """(..., draws) as (..., 2, draws / 2)."""
    half = draws.shape[-1] // 2
    return np.stack([draws[..., :half], draws[..., -half:]], axis=-2)


def standard_error(draws: np.ndarray) -> np.ndarray:
    """The Monte Carlo error of the mean."""
    halves = split(draws).reshape(*draws.shape[:-2], -1, draws.shape[-1] // 2)
    return draws.std(axis=(-2, -1)) / np.sqrt(effective_size(halves))


def effective_size(chains: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence."""
    count, length = chains.shape[-2:]
    means = chains.mean(axis=-1, keepdims=True)
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - means, size)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=-2), size)[..., :length] / length
    pooled = covariance[..., :1] + means.var(axis=-2, ddof=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = np.nan_to_num(1 - (covariance[..., :1] * length / (length - 1) - covariance) / pooled, nan=1.0)
    correlation[..., 0] = 1
    lags = 2 * max((length - 1) // 2, 1)
    even = correlation[..., 0:lags:2]
    pairs = correlation[..., 0:lags:2] + correlation[..., 1:lags:2]
    pairs[..., -1] = 0
    monotone = np.maximum(np.minimum.accumulate(pairs, axis=-1), 0)
    last = np.take_along_axis(even, (monotone > 0).sum(axis=-1, keepdims=True), axis=-1)[..., 0]
    time = 2 * monotone.sum(axis=-1) - 1 + np.maximum(last, 0)
    return count * length / np.maximum(time, 1 / np.log10(count * length))


@lru_cache(maxsize=2)
def _scores(size: int) -> np.ndarray:
    return special.ndtri((np.arange(1, size + 1) - 3 / 8) / (size + 1 / 4))


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    flat = chains.reshape(*chains.shape[:-2], -1)
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, np.argsort(flat, axis=-1), _scores(flat.shape[-1]), axis=-1)
    return scores.reshape(chains.shape)


def _rhat(chains: np.ndarray) -> np.ndarray:
    """From (..., sets, chains, draws), comparing chains within each set."""
    within = chains.var(axis=-1, ddof=1).mean(axis=(-2, -1))
    between = chains.mean(axis=-1).var(axis=-1, ddof=1).mean(axis=-1)
    return np.sqrt(1 - 1 / chains.shape[-1] + between / within)
