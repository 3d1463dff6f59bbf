"""The derivatives of the joint model's sums in its parameters: E[d psi] + Cov(psi, d log p).

The *core* parameters are the grid's curves, flattened, and then the free entries of each root L. A level off the grid
depends on them and feeds nothing back. Whenever the location moves by d, the effects are taken to move by -Kd (see
`jaxqr.joint.absorption`). That is only a change of the variable of integration, but it spares J a difference of large
numbers. The spread and the priors count as constants, and so does K, except beside a lagged response.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqr.analysis.inference.columns import Columns, dense, scaled_rows
from jaxqr.analysis.joint.covariances import Covariance
from jaxqr.analysis.joint.moments import FittedMoments
from jaxqr.joint.grid import MIDDLE, SHARES, SIZE, TOTAL_VARIANCE

Curvature = Float[np.ndarray, "quantiles terms+1 terms+1"]
"""Minus the slope of each level's g(p) in its own curve."""


class Sums(NamedTuple):
    """The sums of `jaxqr.joint.equations`: over each of some sets of rows, or differentiated in some parameters."""

    levels: Float[np.ndarray, "sets quantiles terms+1"]
    """g(p), for the grid and perhaps for the levels beyond it."""
    location: Float[np.ndarray, "sets terms"]
    spreads: Float[np.ndarray, " sets"]
    """Of b."""
    roots: Float[np.ndarray, "sets entries"]
    """The scores in the L's."""


class Moves(NamedTuple):
    """What a unit change in each core parameter moves."""

    curves: Float[np.ndarray, "core quantiles terms+1"]
    mean_curve: Float[np.ndarray, "core terms+1"]
    roots: Float[np.ndarray, "core entries"]

    @classmethod
    def of(cls, quantiles: int, width: int, entries: int) -> "Moves":
        identity = np.eye(SIZE * width + entries)
        curves = np.zeros((len(identity), quantiles, width))
        curves[:, :SIZE] = identity[:, : SIZE * width].reshape(-1, SIZE, width)
        return cls(curves, SHARES @ curves[:, :SIZE], identity[:, SIZE * width :])

    @property
    def location(self) -> Float[np.ndarray, "core terms"]:
        """d."""
        return self.mean_curve[:, :-1]


def differentiate(moments: FittedMoments, covariances: list[Covariance], moves: Moves) -> tuple[Sums, Sums, Curvature]:
    """The slope of every sum in each core parameter; its direct part, with the effects held; each level's curvature."""
    levels, location, curvature = _direct_slopes(moments, moves)
    if covariances and moments.posterior.design.parsed.past_counts:
        location = location + moves.roots @ _location_in_roots(moments, covariances)
    direct = Sums(levels, location, np.zeros(len(location)), _direct_root_slopes(moments, covariances, moves))
    if not covariances:
        return direct, direct, curvature
    return Sums(*map(np.add, direct, _slopes_through_effects(moments, moves))), direct, curvature


def _direct_slopes(moments: FittedMoments, moves: Moves) -> tuple[np.ndarray, np.ndarray, Curvature]:
    """E[d psi], for each level's g(p) and for the location's sum. Besides the rows' scores, they hold priors."""
    spread, width = moments.posterior.spread, moves.mean_curve.shape[1]
    columns, absorbed = (
        Columns(moments.posterior.design.fixed, moments.posterior.basis.fixed),
        moments.fixed - moments.net,
    )
    slopes, own = zip(
        *(_score_slopes(moments, moves, columns, absorbed, at) for at in range(moves.curves.shape[1])), strict=True
    )
    on_columns, on_net = np.split(np.stack(slopes, axis=1), [width], axis=-1)

    levels = on_columns / spread - moments.shape_prior * (moves.curves - moves.mean_curve[:, None])
    curvature = np.stack(own) / spread + (moments.shape_prior + 1e-9)[..., None] * np.eye(width)

    # K' Sigma^-1 alpha falls by K' Sigma^-1 K d.
    pairs = zip(moments.absorbed, moments.regressors, strict=True)
    regression = sum(np.tensordot(absorbed, regressors, ((1, 2), (1, 2))) for absorbed, regressors in pairs)
    composite = on_net[:, :SIZE].sum(axis=1) / (3 * TOTAL_VARIANCE * spread)
    return levels, composite - moves.location @ (regression + np.diag(moments.location_prior)), curvature


def _location_in_roots(moments: FittedMoments, covariances: list[Covariance]) -> Float[np.ndarray, "entries terms"]:
    """The slope of the location's sum in the L's, through K: -sum K' Sigma^-1 dSigma Sigma^-1 alpha.

    It averages zero unless a column is made from the counts. A lagged response does correlate with the effects.
    """
    slopes = []
    for covariance, regressors, effects in zip(
        covariances, moments.regressors, moments.posterior.effect_means, strict=False
    ):
        root = covariance.root
        cross = regressors @ np.linalg.solve(root @ root.T, effects).T
        slopes.append(-((cross + cross.swapaxes(1, 2)) @ root)[:, *covariance.entries].T)
    return np.vstack([*slopes, np.zeros((covariances[-1].size, moments.fixed.shape[1]))])


def _score_slopes(
    moments: FittedMoments, moves: Moves, columns: Columns, absorbed: np.ndarray, place: int
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of one level's sum of (x, a, x - SK) score, by core parameter; and its sum of f (x, a)(x, a)'.

    With f minus a row's slope in a curve, the level's own and the median's each add

        -sum f (x, a, x - SK) (x'd beta + a d lambda - lambda SKd).
    """
    loadings, width = moments.posterior.mean_curves[:, -1], absorbed.shape[1] + 1
    own, via_median = (
        _gram(each[:, place], columns, absorbed if moments.absorbed else None) for each in moments.slopes
    )
    in_location = (loadings[place] * own + loadings[MIDDLE] * via_median)[:, width:].T
    in_location[:, width - 1] -= moments.scores[0, place] @ absorbed  # The column a itself moves, by -SKd.

    # Each parameter moves one entry of one curve, and the location by that curve's share.
    slopes = np.zeros((len(moves.curves), len(own)))
    by_curve = slopes[: SIZE * width].reshape(SIZE, width, -1)
    by_curve[:, :-1] = np.multiply.outer(SHARES, in_location)
    by_curve[MIDDLE] -= via_median[:, :width].T
    if place < SIZE:
        by_curve[place] -= own[:, :width].T
    return slopes, own[:width, :width]


def _gram(slopes: Float[np.ndarray, "3 rows"], columns: Columns, absorbed: np.ndarray | None) -> np.ndarray:
    """sum E[f (x, a, x - SK) (x, a, SK)'], from the means of f times 1, a and a^2. Without effects, SK is None."""
    values, transform = columns.values, columns.transform
    weighted = scaled_rows(values, slopes[0])
    xx, xa = transform.T @ dense(weighted.T @ values) @ transform, (slopes[1] @ values @ transform)[:, None]
    xk, kk, ka = 0 * xx, 0 * xx, 0 * xa
    if absorbed is not None:
        xk, kk = transform.T @ (weighted.T @ absorbed), absorbed.T * slopes[0] @ absorbed
        ka = (slopes[1] @ absorbed)[:, None]
    return np.block([[xx, xa, xk], [xa.T, slopes[2].sum(), ka.T], [xx - xk.T, xa - ka, xk - kk]])


def _direct_root_slopes(
    moments: FittedMoments, covariances: list[Covariance], moves: Moves
) -> Float[np.ndarray, "core entries"]:
    """E[d psi], for the scores in the L's. They move with L itself, and with the effects' move of -Kd."""
    draws, slopes = moments.draws, [np.empty((len(moves.roots), 0))]
    shifts = SHARES @ (draws.curves - moments.posterior.mean_curves)[:, :SIZE, :-1]
    by_root = np.split(moves.roots, np.cumsum([each.size for each in covariances], dtype=int), axis=1)
    # The spread effects absorb nothing.
    absorbed = [*moments.absorbed, *(np.zeros((shifts.shape[1], *each.shape[1:])) for each in draws.effects[-1:])]
    for position, covariance in enumerate(covariances):
        # These are the effects that go with the estimated location.
        effects = draws.effects[position] + np.tensordot(shifts, absorbed[position], 1)
        count, _, levels = effects.shape
        in_root = levels * covariance.score_slope(np.einsum("dan,dbn->ab", effects, effects) / (count * levels))
        cross = absorbed[position] @ effects.mean(axis=0).T
        in_location = covariance.score_change(-cross - cross.swapaxes(1, 2))
        slopes.append(by_root[position] @ in_root.T + moves.location @ in_location)
    return np.hstack(slopes)


def _slopes_through_effects(moments: FittedMoments, moves: Moves) -> Sums:
    """Cov(psi, d log p), carried by the chain rule from the arguments of log p to the core parameters."""
    core, quantiles, width = moves.curves.shape
    smoothed = moves.curves[:, :SIZE].reshape(core, -1) @ moments.smoothing.T
    slopes = np.hstack([smoothed, moves.location, moves.roots]) @ moments.covariance.T
    levels, location, spreads, roots = np.split(slopes, np.cumsum([quantiles * width, width - 1, 1]), axis=1)
    return Sums(levels.reshape(moves.curves.shape) / moments.posterior.spread, location, spreads[:, 0], roots)
