"""Standardised columns, on which a prior means the same in any units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxqr.design import Design
from jaxqr.panel import spans


class Basis(NamedTuple):
    """The matrices A that standardise the columns. The sampler sees X A, so its coefficients b are the user's A b."""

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
            no_margins = [()] * columns.shape[1]
            transform[span, span] = _standardise(columns, weights, constant, no_margins)
        random.append(transform)
    plain = _standardise(design.fixed[order, : design.plain], weights, design.constant, design.margins)
    return Basis(_with_smooths(plain, design, order, orthogonal=True), tuple(random))


def intercept_first(design: Design, basis: Basis, order: np.ndarray) -> Basis:
    """A standard basis whose first column is ones, even where dummies stand in for the intercept."""
    transform = basis.fixed.copy()
    first, *dummies = design.constant
    transform[dummies, first] = 1
    weights = design.weights[order]
    for dummy in dummies:
        column = design.fixed[order, dummy]
        mean = np.average(column, weights=weights)
        variance = np.average((column - mean) ** 2, weights=weights)
        transform[:, dummy] = (transform[:, dummy] - mean * transform[:, first]) / np.sqrt(variance)
    others = [at for at in range(len(transform)) if at != first]
    return basis._replace(fixed=transform[:, [first, *others]])


def _with_smooths(plain: np.ndarray, design: Design, order: np.ndarray, *, orthogonal: bool) -> np.ndarray:
    """Rotate each smooth's wiggly columns until they are uncorrelated, smoothest first (Demmler and Reinsch 1975).

    That leaves their prior as it is. If asked, they are first made `orthogonal` to the plain columns like them.
    """
    transform = np.pad(plain, (0, len(design.terms) - len(plain)))
    root = np.sqrt(design.weights[order])[:, None]
    for smooth in design.smooths:
        inner = sorted({*design.constant, *smooth.straight, *smooth.shifts}) if orthogonal else []
        wiggly = root * design.fixed[np.ix_(order, np.array(smooth.wiggly, int))]
        others = root * design.fixed[np.ix_(order, np.array(inner, int))]
        slopes, *_ = np.linalg.lstsq(others, wiggly)
        rotation = np.linalg.svd(wiggly - others @ slopes, full_matrices=False).Vh.T
        # A singular vector's sign is arbitrary, so make its largest entry positive.
        largest = rotation[np.abs(rotation).argmax(axis=0), np.arange(len(rotation))]
        rotation *= np.sign(largest)
        own = slice(smooth.wiggly.start, smooth.wiggly.stop)
        transform[own, own] = rotation
        transform[inner, own] = -slopes @ rotation
    return transform


def _standardise(
    columns: np.ndarray, weights: np.ndarray, constant: Sequence[int], margins: Sequence[Sequence[int]]
) -> np.ndarray:
    """The matrix that standardises `columns`, which are overwritten with their standardised values.

    `constant` lists the columns that make up the intercept, and `margins` the columns of the terms inside each column.
    """
    transform = np.eye(columns.shape[1])
    root = np.sqrt(weights)
    varying = set(range(columns.shape[1])) - set(constant)
    for index in sorted(varying, key=lambda each: len(margins[each])):  # A column comes after its margins.
        column = columns[:, index].copy()
        if constant:
            mean = weights @ column
            column -= mean
            transform[list(constant), index] -= mean
        inner = list(margins[index])
        if inner:
            slopes, *_ = np.linalg.lstsq(columns[:, inner] * root[:, None], column * root)
            column -= columns[:, inner] @ slopes
            transform[:, index] -= transform[:, inner] @ slopes
        sd = np.sqrt(weights @ column**2)
        columns[:, index] = column / sd
        transform[:, index] /= sd
    return transform
