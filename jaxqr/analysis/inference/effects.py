"""Subjects' effects, ratios and contrasts."""

import ast
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.degrees import with_bread
from jaxqr.analysis.inference.intervals import Intervals, t_inference
from jaxqr.analysis.inference.two_way import Error, combined
from jaxqr.design import Design
from jaxqr.errors import InputError, NotFiniteWarning, warn
from jaxqr.formula.expressions import Variable
from jaxqr.support.checks import choice, is_number, probability, quantile_index

_BASES = {"log": np.e, "log1p": np.e, "log2": 2, "log10": 10}


def effects_table(
    design: Design,
    quantiles: tuple[float, ...],
    effect_draws: Sequence[np.ndarray],
    effect_means: Sequence[np.ndarray],
    confidence: float,
) -> pd.DataFrame:
    """Tabulate the random effects' posterior means, SDs and intervals, from arrays shaped as a `Posterior`'s."""
    if not design.groupings:
        raise InputError("The model has no random effects. Add a term such as (1 | subject) to the formula.")
    tail = (1 - probability("level", confidence)) / 2
    ends = [tail, (1 + confidence) / 2]
    tables = []
    for grouping, draws, means in zip(design.groupings, effect_draws, effect_means, strict=True):
        axes = [quantiles, [grouping.name], grouping.levels, grouping.terms]
        index = pd.MultiIndex.from_product(axes, names=["quantile", "factor", "subject", "term"])
        lower, upper = np.quantile(draws, ends, axis=(1, 2))
        columns = {"mean": means, "sd": draws.std(axis=(1, 2), dtype=float), "lower": lower, "upper": upper}
        tables.append(pd.DataFrame({name: each.ravel() for name, each in columns.items()}, index, dtype=float))
    return pd.concat([table.reset_index() for table in tables], ignore_index=True)


def ratios(design: Design, summary: pd.DataFrame) -> pd.DataFrame:
    """Tabulate the fixed effects as ratios: their exponentials, or the powers of the base of the left side's log."""
    log_base = _log_base(design.parsed.response) if design.is_measured else 1
    fixed = summary[summary["kind"] == "fixed"].reset_index(drop=True)
    with np.errstate(over="ignore"):
        values = np.exp(log_base * fixed[["mean", "lower", "upper"]]).rename(columns={"mean": "ratio"})
    beyond = fixed.loc[np.isinf(values["upper"]), "term"]
    if len(beyond):
        warn(
            f"One unit of {beyond.iloc[0]} is so large a step that its ratio overflows. Measure it in smaller units.",
            category=NotFiniteWarning,
        )
    return fixed[["quantile", "term"]].join(values)


def _log_base(response: Variable) -> float:
    """The natural logarithm of the base of the logarithm on the formula's left side."""
    match response.tree:
        case ast.Call(ast.Name(function), [_], []) if function.removeprefix("np.") in _BASES:
            return np.log(_BASES[function.removeprefix("np.")])
    raise InputError(
        f"The coefficients are differences in {response.name}, so there are no ratios. For those, put log(), log2() or "
        "log10() around the left of the formula."
    )


def contrast(intervals: Intervals, weights: Mapping[str, float], confidence: float) -> pd.DataFrame:
    """Estimate and test a weighted sum of the coefficients, at each quantile."""
    quantiles = intervals.quantiles
    vector = contrast_vector(intervals.terms, weights)
    p_indices = range(len(quantiles))
    variance = np.concatenate([intervals.variances(p_index, vector[None]) for p_index in p_indices])
    degrees = np.concatenate([intervals.degrees(p_index, vector[None]) for p_index in p_indices])
    inference = t_inference(intervals.estimates @ vector, variance, degrees, confidence)
    table = pd.DataFrame({"quantile": quantiles, "contrast": contrast_label(weights), **inference})
    table.attrs = {"interval": intervals.description, "level": confidence}
    return table


def compare_quantiles(
    intervals: Intervals, first: float, second: float, weights: Mapping[str, float] | None, confidence: float
) -> pd.DataFrame:
    """Estimate and test each coefficient, or one contrast, at quantile `first` less that at `second`."""
    one = quantile_index(first, intervals.quantiles)
    other = quantile_index(second, intervals.quantiles)
    if one == other:
        raise InputError("Name two different quantiles to compare.")
    design = intervals.clusters.design
    if weights is None:
        vectors = np.eye(len(intervals.terms))[design.is_shown]
        names = list(design.shown_terms)
    else:
        vectors = contrast_vector(intervals.terms, weights)[None]
        names = [contrast_label(weights)]
    error = combined(intervals, [_error_of_difference(way, one, other, vectors) for way in intervals.ways])
    degrees = with_bread(error.degrees, _noise_of_difference(intervals, one, other, vectors, error.variance))
    estimate = vectors @ (intervals.estimates[one] - intervals.estimates[other])
    table = pd.DataFrame({"term": names, **t_inference(estimate, error.variance, degrees, confidence)})
    table.attrs = {"interval": intervals.description, "level": confidence}
    return table


def _error_of_difference(intervals: Intervals, one: int, other: int, vectors: np.ndarray) -> Error:
    shared, own = intervals.split(one)
    other_shared, other_own = intervals.split(other)
    difference = shared - other_shared
    variance = np.diag(vectors @ (difference.T @ difference + own + other_own) @ vectors.T)
    degrees = intervals.meat_degrees(one, vectors, across=True)
    other_degrees = intervals.meat_degrees(other, vectors, across=True)
    return Error(variance, np.minimum(degrees, other_degrees))


def _noise_of_difference(
    intervals: Intervals, one: int, other: int, vectors: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """What the two quantiles' breads add to the log variance of a difference.

    Each bread counts by the square of its quantile's part in the variance: its covariance with the difference.
    """
    gap = intervals.variances(one, vectors) - intervals.variances(other, vectors)
    share = (1 + gap / np.maximum(variance, 1e-300)) / 2
    return share**2 * intervals.bread_noise(one, vectors) + (1 - share) ** 2 * intervals.bread_noise(other, vectors)


def contrast_vector(terms: Sequence[str], weights: Mapping[str, float]) -> np.ndarray:
    if not isinstance(weights, Mapping) or not all(map(is_number, weights.values())) or not any(weights.values()):
        raise InputError(f'A contrast gives terms their weights, as in {{"a": 1, "b": -1}}, not {weights!r}.')
    for term in weights:
        choice("A contrast's term", term, terms)
    return np.array([weights.get(term, 0) for term in terms], float)


def contrast_label(weights: Mapping[str, float]) -> str:
    """Write a contrast as a sum, such as "a - 2 * b"."""
    pieces = []
    for term, weight in weights.items():
        sign = "-" if weight < 0 else "+"
        multiple = "" if abs(weight) == 1 else f"{abs(weight):g} * "
        pieces.append(f"{sign} {multiple}{term}")
    return " ".join(pieces).removeprefix("+ ")
