"""What the second stage is given: the rows, and some draws of the first stage."""

from typing import Any, NamedTuple

from jaxtyping import Float

from jaxqr.mcmc.priors.smooths import Wiggly
from jaxqr.models.joint.distribution import Shape
from jaxqr.models.joint.mixture import ByDraw
from jaxqr.panel.axes import AnyArray

POINT = 2.0**-20
"""The width of a standardised measurement's cell that has shrunk to one value."""


class Regression(NamedTuple):
    """The rows, in single precision and in any order, and the prior. Padding has no weight."""

    y: Float[AnyArray, " rows"]
    offset: Float[AnyArray, " rows"]
    weights: Float[AnyArray, " rows"]
    fixed: Float[AnyArray, "terms rows"]
    shaping: Float[AnyArray, "shaping rows"]
    centre: Float[AnyArray, ""] | None
    precision: Float[AnyArray, " terms"]
    """Of the coefficients' prior. The curves follow its dtype."""
    resolution: Float[AnyArray, "*rows"] | None
    """Measurements have this, for all rows or for each, and counts the centre."""
    smooths: Wiggly | None = None
    """The columns of each that lean on the first stage."""


class Imputed(NamedTuple):
    """Some draws of the first stage. Without random effects there are no shifts or spreads."""

    coefficients: Float[AnyArray, "draws terms"]
    shape: Shape
    shifts: ByDraw | None
    """a."""
    spreads: ByDraw | None
    """b."""
    y: ByDraw | None = None
    """If some responses lie at a bound, all of them, with those imputed."""


def cells_to_regress(y: Any, widths: Any, censoring: Any) -> tuple[Any, Any]:
    """Their middles and widths, for NumPy or JAX. Where each row has its own width, an open cell shrinks to its end.

    Such a cell may be wide, and a value drawn from it needs no jitter.
    """
    if widths is None or widths.ndim == 0 or censoring is None:
        return y, widths
    return y - censoring * widths / 2, widths.__array_namespace__().where(censoring == 0, widths, POINT)
