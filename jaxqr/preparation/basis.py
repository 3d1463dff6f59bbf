"""Standardised columns, on which a prior means the same in any units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxqr.design import Design
from jaxqr.panel import spans


class Basis(NamedTuple):
    """The sampler sees the columns X A. Its coefficients b are A b in the user's units."""

    fixed: np.ndarray
    random: tuple[np.ndarray, ...]


def raw_basis(design: Design, order: np.ndarray) -> Basis:
    """The columns as they are, but for the smooths'."""
    fixed = _with_smooths(np.eye(design.plain), design, order, orthogonal=False)
    return Basis(fixed, tuple(np.eye(len(each.terms)) for each in design.groupings))


def standard_basis(design: Design, order: np.ndarray) -> Basis:
    """Centre and scale the columns, summing the rows in the given order.

    An interaction or a power is also made orthogonal to the terms inside it. Otherwise year:treatment would be
    nearly collinear with treatment, and a prior on both would depend on when the calendar starts.
    """
    weights = design.weights[order] / design.weights[order].sum()
    random = []
    for grouping in design.groupings:
        transform = np.eye(len(grouping.terms))
        # Centring across blocks would correlate effects that the formula declares independent.
        for span in spans(grouping.blocks):
            columns = grouping.columns[order, span]
            constant = np.flatnonzero((columns == 1).all(axis=0)).tolist()
            transform[span, span] = _standardise(columns, weights, constant, [()] * columns.shape[1])
        random.append(transform)
    plain = _standardise(design.fixed[order, : design.plain], weights, design.constant, design.margins)
    return Basis(_with_smooths(plain, design, order, orthogonal=True), tuple(random))


def intercept_first(design: Design, basis: Basis, order: np.ndarray) -> Basis:
    """A standard basis whose first column is ones, even where dummies stand in for the intercept."""
    transform = basis.fixed.copy()
    first, *dummies = design.constant
    transform[dummies, first] = 1
    for dummy in dummies:
        mean = np.average(design.fixed[order, dummy], weights=design.weights[order])
        variance = np.average((design.fixed[order, dummy] - mean) ** 2, weights=design.weights[order])
        transform[:, dummy] = (transform[:, dummy] - mean * transform[:, first]) / np.sqrt(variance)
    return basis._replace(fixed=transform[:, np.argsort(np.arange(len(transform)) != first, kind="stable")])


def _with_smooths(plain: np.ndarray, design: Design, order: np.ndarray, *, orthogonal: bool) -> np.ndarray:
    """Rotate each smooth's wiggly columns until they are uncorrelated, smoothest first (Demmler and Reinsch 1975).

    That leaves their prior as it is. If asked, they are first made `orthogonal` to the plain columns like them.
    """
    transform = np.pad(plain, (0, len(design.terms) - len(plain)))
    root = np.sqrt(design.weights[order])[:, None]
    for smooth in design.smooths:
        inner = sorted({*design.constant, *smooth.straight, *smooth.shifts}) if orthogonal else []
        wiggly, others = (root * design.fixed[np.ix_(order, np.array(each, int))] for each in (smooth.wiggly, inner))
        slopes = np.linalg.lstsq(others, wiggly)[0]
        rotation = np.linalg.svd(wiggly - others @ slopes, full_matrices=False)[2].T
        rotation *= np.sign(rotation[np.abs(rotation).argmax(axis=0), np.arange(len(rotation))])
        transform[[*smooth.wiggly, *inner], smooth.wiggly.start : smooth.wiggly.stop] = np.vstack(
            [rotation, -slopes @ rotation]
        )
    return transform


def _standardise(
    columns: np.ndarray, weights: np.ndarray, constant: Sequence[int], margins: Sequence[Sequence[int]]
) -> np.ndarray:
    """The transform. Overwrites `columns` with their standardised values."""
    transform = np.eye(columns.shape[1])
    root = np.sqrt(weights)
    for index in sorted(set(range(columns.shape[1])) - set(constant), key=lambda each: len(margins[each])):
        column = columns[:, index].copy()
        if constant:
            mean = weights @ column
            column -= mean
            transform[list(constant), index] -= mean
        if inner := list(margins[index]):
            slopes = np.linalg.lstsq(columns[:, inner] * root[:, None], column * root)[0]
            column -= columns[:, inner] @ slopes
            transform[:, index] -= transform[:, inner] @ slopes
        sd = np.sqrt(weights @ column**2)
        columns[:, index] = column / sd
        transform[:, index] /= sd
    return transform
