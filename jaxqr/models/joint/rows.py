"""What the second stage is given: the rows, and some draws of the first stage."""

from typing import NamedTuple

from jaxtyping import Float

from jaxqr.design.scaling import FINEST, Responses
from jaxqr.mcmc.priors.smooths import Wiggly
from jaxqr.models.joint.distribution import Shape
from jaxqr.models.joint.mixture import ByDraw
from jaxqr.panel.axes import AnyArray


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


def to_regress(responses: Responses) -> Responses:
    """Where each row has a width of its own, an open cell shrinks to its one end. For NumPy or JAX.

    Such a cell may be wide, and a value drawn from it needs no jitter.
    """
    y, widths, censoring = responses
    if widths is None or widths.ndim == 0 or censoring is None:
        return responses
    shrunk = widths.__array_namespace__().where(censoring == 0, widths, FINEST)
    return Responses(y - censoring * widths / 2, shrunk, censoring)
