"""The basis of a penalised smooth: a cubic spline whose roughness is a plain sum of squares.

The *wiggly* columns Z hold all that a straight line does not. The integral of the squared second derivative of Zb is
a multiple of b'b, so the penalty is the prior b ~ N(0, omega^2 I). They are scaled so that omega is the root mean
square distance of such a curve from a line.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxqr.design.functions.inputs import whole_number
from jaxqr.design.spline import Spline, interpolating
from jaxqr.formula import limits

DEFAULT_KNOTS = 20
FEWEST_VALUES = 3
_CLOSEST = 1e-6
"""Values within this share of the range count as one."""


class KnotRule(NamedTuple):
    """What the options of `s()` say of its knots."""

    most: int
    """The most knots that a curve may have."""
    period: float
    """The length of the cycle, or zero if the curve is not cyclic."""


def knot_rule(whole: np.ndarray, /, k: int = DEFAULT_KNOTS, bs: str = "cr", knots: Any = None) -> KnotRule:
    """Read a smooth's options. `whole` holds the sorted values of all its levels."""
    if bs == "cc":
        return KnotRule(whole_number("k", k, FEWEST_VALUES + 1, limits.BASIS), _period(whole, knots))
    return KnotRule(whole_number("k", k, FEWEST_VALUES, limits.BASIS), 0.0)


def place_knots(sample: np.ndarray, rule: KnotRule, evenly: bool = False) -> list[float]:
    """Place knots among the distinct values of a sorted sample. With a knot at each of them, more would add nothing.

    They lie closer toward the two ends, as Chebyshev's points do. A natural spline must be straight at an end, and so
    needs short pieces to follow a bend there, such as an infant's growth. A cycle has no ends.
    """
    first = sample[0]
    span: float = rule.period or np.ptp(sample)
    values: np.ndarray = sample - first
    if rule.period:
        values = np.sort(np.append(values % span, span))
    cells = np.round(values / (span or 1) / _CLOSEST)
    is_new = np.diff(cells) > 0
    distinct = values[np.append(True, is_new)]
    found = len(distinct) - 1 if rule.period else len(distinct)  # A cycle's two ends are one value.
    if found < FEWEST_VALUES:
        raise ValueError(f"it needs {FEWEST_VALUES} distinct values, and has {found}. Use a plain term")
    distinct[-1] = span
    count = min(rule.most, len(distinct))
    shares = np.linspace(0, 1, count)
    if not (evenly or rule.period):
        # Each piece spans one step between values, and its share of the other steps.
        ranks = np.arange(count) + (len(distinct) - count) * np.sin(np.pi / 2 * shares) ** 2
        shares = ranks / ranks[-1]
    return (first + np.quantile(distinct, shares)).tolist()


def learn_spline(knots: list[float], is_cyclic: bool, own: np.ndarray, whole: np.ndarray) -> Spline:
    """Make the columns for the values `own`, which may be one level's. They average zero over the `whole` sample."""
    points = np.array(knots)
    # These splines are zero at both ends, so none of them is a line. A Cholesky root keeps the columns unique.
    inner = np.eye(len(points))[:, 1:-1]
    wiggly = inner @ np.linalg.inv(_roughness_root(points, inner, is_cyclic))
    line = np.empty((len(points), 0)) if is_cyclic else (points[:, None] - own.mean()) / own.std()
    unpenalised = np.column_stack([np.ones(len(points)), line])

    def at(x: np.ndarray, values: np.ndarray) -> np.ndarray:
        return Spline(knots, values.tolist(), is_cyclic)(x)

    # Take out what a line can follow, and scale the rest so that omega is a root mean square distance from a line.
    coefficients, *_ = np.linalg.lstsq(at(own, unpenalised), at(own, wiggly))
    wiggly -= unpenalised @ coefficients
    distance = np.sqrt(at(own, wiggly).var(axis=0).sum())
    values = np.column_stack([line, wiggly / distance])
    centred = values - at(whole, values).mean(axis=0)
    return Spline(knots, centred.tolist(), is_cyclic)


def _period(sample: np.ndarray, ends: Any) -> float:
    """The length of a cycle, from its two `ends` if they are given, or else from the sorted sample."""
    if ends is None:
        # Whole numbers name the parts of a cycle, so its last and first lie one step apart: December is not January.
        is_whole = not (sample % 1).any() and np.abs(sample).max() < 2**53
        step = np.gcd.reduce(np.diff(sample).astype(np.int64)) if is_whole else 0
        return float(np.ptp(sample) + step)
    if np.shape(ends) == (2,):
        period = float(ends[1]) - float(ends[0])
        if 0 < period < np.inf:
            return period
    raise ValueError("knots must be the two ends of the cycle, in rising order, as in knots = c(0, 24)")


def _roughness_root(knots: np.ndarray, values: np.ndarray, is_cyclic: bool) -> np.ndarray:
    """R, where R'R holds the integrals of products of second derivatives. Two Gauss points a piece are exact."""
    unit = (knots - knots[0]) / np.ptp(knots)
    widths = np.diff(unit)
    spline = interpolating(unit, values, is_cyclic)
    gauss_points = [unit[:-1] + widths * (1 + side / 3**0.5) / 2 for side in (-1, 1)]
    weighted_bends = [np.sqrt(widths)[:, None] * spline(points, 2) for points in gauss_points]
    _, root = np.linalg.qr(np.vstack(weighted_bends))
    return root * np.sign(np.diag(root))[:, None]
