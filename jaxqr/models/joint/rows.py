"""What the second stage is given: the rows, and some draws of the first stage."""

from typing import NamedTuple

from jaxtyping import Float

from jaxqr.mcmc.priors.smooths import Wiggly
from jaxqr.models.joint.distribution import ShapeDraws
from jaxqr.models.joint.mixture import ByDraw
from jaxqr.panel.axes import AnyArray

POINT = 2.0**-20
"""The width of a standardised measurement's cell that has shrunk to one value."""

Curve = Float[AnyArray, " curve"]
"""A number for each coefficient, and then one for the loading. So the axis `curve` is one longer than `terms`."""


class Regression(NamedTuple):
    """The rows, in single precision and in any order, and the prior. Padding has no weight."""

    y: Float[AnyArray, " rows"]
    offset: Float[AnyArray, " rows"]
    weights: Float[AnyArray, " rows"]
    fixed: Float[AnyArray, "terms rows"]
    """The covariates x."""
    shaping: Float[AnyArray, "shaping rows"]
    """The columns that `Shape.linear` multiplies."""
    centre: Float[AnyArray, ""] | None
    """The c of the first stage's law, which only counts have."""
    precision: Float[AnyArray, " terms"]
    """The precisions of the coefficients' normal prior. The curves follow this dtype."""
    resolution: Float[AnyArray, "*widths"] | None
    """The width of a measurement's cell: one for all rows, or one for each. It is None for counts."""
    leaning_sets: Wiggly | None = None
    """For each smooth or category of units, the columns that lean on the first stage."""


class Imputed(NamedTuple):
    """Some draws of the first stage. Without random effects there are no shifts or spreads."""

    coefficients: Float[AnyArray, "draws terms"]
    """The location's coefficients gamma."""
    shape: ShapeDraws
    shifts: ByDraw | None
    """The random part a of each row's location."""
    spreads: ByDraw | None
    """The spread effect b of each row's subject."""
    y: ByDraw | None = None
    """If some responses lie at a bound: all responses, with a value drawn from beyond the bound for each of those."""


def cells_to_regress(y: AnyArray, widths: AnyArray, censoring: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The middles and widths of the cells that the second stage jitters over. It serves NumPy or JAX.

    Where each row has its own width, an open cell shrinks to its end. Such a cell may be wide, and a value drawn from
    it needs no jitter.
    """
    if widths is None or widths.ndim == 0 or censoring is None:
        return y, widths
    arrays = widths.__array_namespace__()
    middles = y - censoring * widths / 2
    return middles, arrays.where(censoring == 0, widths, POINT)
