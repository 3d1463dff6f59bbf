"""Refusing columns whose effects cannot be told apart, whatever their units and origins."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import compress

import numpy as np

from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.names import listing

_CLEARLY_INDEPENDENT = 1e5
"""If no column of R's inverse is larger than this, the cross-products have enough digits to show full rank."""
_LOST_IN_ROUNDING = 1e12
"""A column of R's inverse that is larger than this has magnified nothing but rounding."""
_UNEXPLAINED_SCATTER = 1e-8
"""The least share of a column's scatter about its mean that the columns before it must leave unexplained."""
_NOTHING_LEFT = 1e-10
"""The length under which what remains of a column of unit length counts as zero."""


def check_rank(values: np.ndarray, names: Sequence[str], what: str) -> None:
    """Raise for the first column that the columns before it determine.

    With columns of unit length and X = QR, column j of R's inverse is the combination of the first j + 1 columns that
    comes nearest to zero, divided by what is left of it. A huge entry means that only rounding is left. Unlike a
    bound on the condition number, this passes `year` beside `I(year^2)`.
    """
    rows, count = values.shape
    if count > rows:
        raise InputError(
            f"The {what} have {count:,} columns, but there are only {rows:,} rows. Use fewer terms.",
            may_be_from_levels=True,
        )
    sizes = np.maximum(values.max(axis=0), -values.min(axis=0))
    if sizes.min() < 1 / limits.MAGNITUDE:
        empty = names[int(sizes.argmin())]
        raise InputError(
            f"{empty!r} in the {what} is constant: it is 0 in every row. Remove the term, "
            "or merge categories whose combination never occurs.",
            may_be_from_levels=_names_a_level([empty]),
        )
    products = values.T @ values
    lengths = np.sqrt(products.diagonal())
    with suppress(np.linalg.LinAlgError):  # Cross-products are much quicker than QR, but keep half the digits.
        triangle = np.linalg.cholesky(products / np.outer(lengths, lengths), upper=True)
        if np.abs(np.linalg.inv(triangle)).sum(axis=0).max() < _CLEARLY_INDEPENDENT:
            return

    triangle = triangle_of(values, lengths)
    unexplained = np.abs(triangle.diagonal())
    scatter = np.array([column.std() for column in values.T]) * np.sqrt(rows) / lengths
    dependent = (unexplained < _UNEXPLAINED_SCATTER * scatter) | (unexplained < 1 / _LOST_IN_ROUNDING)
    sound = int(dependent.argmax()) if dependent.any() else count  # R can be inverted up to this column.
    dependent[:sound] = np.abs(np.linalg.inv(triangle[:sound, :sound])).sum(axis=0) > _LOST_IN_ROUNDING
    if not dependent.any():
        return

    first = int(dependent.argmax())
    if scatter[first] < 1 / _LOST_IN_ROUNDING and names[first] != "Intercept":
        raise InputError(
            f"{names[first]!r} in the {what} is constant, so it is collinear with the intercept. Remove it.",
            may_be_from_levels=_names_a_level([names[first]]),
        )
    shares = np.abs(np.linalg.solve(triangle[:first, :first], triangle[:first, first]))
    others = list(compress(names, shares > 1e-6 * scatter[first] + 1e-11 * shares.max()))
    raise InputError(
        f"The {what} are collinear: {names[first]!r} is a combination of {listing(others)}. "
        "Remove one of them or, for high powers, use poly().",
        may_be_from_levels=_names_a_level([names[first], *others]),
    )


def _names_a_level(names: Sequence[str]) -> bool:
    """Whether any of these columns is a category's dummy, such as `site[T.north]`."""
    return any("[T." in name for name in names)


def independent_columns(values: np.ndarray) -> np.ndarray:
    """Which columns add something to those before them."""
    lengths = np.linalg.norm(values, axis=0)
    triangle = triangle_of(values, np.where(lengths > 0, lengths, 1))
    basis = np.empty((len(triangle), len(triangle)))
    found = 0
    independent = np.zeros(values.shape[1], bool)
    for position, column in enumerate(triangle.T):
        for _ in range(2):  # The second pass takes out what rounding left in the first.
            column = column - (basis[:found] @ column) @ basis[:found]
        length = np.linalg.norm(column)
        if length > _NOTHING_LEFT:
            basis[found] = column / length
            independent[position] = True
            found += 1
    return independent


def is_spanned_by(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each column of `inner` is a combination of those of `outer`."""
    is_independent = independent_columns(np.hstack([outer, inner]))
    return not is_independent[outer.shape[1] :].any()


def triangle_of(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """R of the QR decomposition of `values / lengths`, from a block of rows at a time."""
    rows, count = values.shape
    triangle = np.empty((0, count))
    step = max(20_000, 4 * count)
    for start in range(0, rows, step):
        block = values[start : start + step] / lengths
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), mode="r"))
    return triangle
