"""The levels whose curves define the distribution of the counts."""

import numpy as np
from jaxtyping import Array, Float

GRID = np.array([0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97])
SIZE, MIDDLE = len(GRID), len(GRID) // 2
LOGITS = np.log(GRID / (1 - GRID))
TOTAL_VARIANCE = float(GRID @ (1 - GRID))
SHARES = GRID * (1 - GRID) / TOTAL_VARIANCE

_POWERS = LOGITS[:, None] ** np.arange(3)
QUADRATIC = _POWERS @ np.linalg.solve(_POWERS.T * SHARES @ _POWERS, _POWERS.T * SHARES)
"""Takes values on the grid to the quadratic in logit(p) that fits them best."""

Curves = Float[Array, "quantiles terms+1"]
"""Each level's coefficients and then its loading. The grid's levels come first, then those that were asked for."""
GridCurves = Float[Array, "grid terms+1"]


def shares(levels: Float[Array, " quantiles"]) -> Float[Array, " quantiles"]:
    """Each level's weight in a mean over levels: p(1 - p), the variance of its score. The grid's sum to one."""
    return levels * (1 - levels) / TOTAL_VARIANCE


def mean_curve(curves: Curves) -> Float[Array, " terms+1"]:
    """The mean over the grid, by those weights."""
    return SHARES.astype(curves.dtype) @ curves[:SIZE]
