"""The law of a latent response z, of which a response shows an interval.

    logit P(Z <= z) = H(T(r)),        r = (z - m) / (s sqrt(v)),        v = 1 - w + 2 w e^c / (e^z + e^m).

m is the location and s the scale. v lets low counts scatter more on the log scale: w is the share of the variance at
the typical count e^c that Poisson noise explains. T and H are rising broken lines with rounded corners, so quantiles
cannot cross. T stretches one side of the median and squeezes the other, and H shapes the tails. Besides, a count may be
an excess zero. A measurement is z itself, to within its rounding. Its law has no v and no excess zeros.
It has k asinh(r / k) in place of r, which gives it the power-law tails that a count has from its logarithm.

Given a `Law`, all of it is arithmetic on one row's numbers, so that the likelihood and its gradient are one kernel. XLA
fuses no more than about a hundred live values, which is why `make_law` stays outside.
"""

from collections.abc import Sequence
from math import hypot
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxqr.linalg.fusion import elementwise
from jaxqr.linalg.triangular import multiply
from jaxqr.linalg.xla import compute_once
from jaxqr.panel.axes import AnyArray

KNOTS = np.array([-4.0, -2.4, -1.1, 1.1, 2.4, 4.0])
"""Where H may bend: about the logits of 0.02, 0.08, 0.25 and their mirror images."""
ROUNDING = 0.5
"""How far a corner reaches. It is under half the gap between two knots, so that each bend stays apart."""
SHARPEST_BEND = 0.8
"""The most that log H' can change at a knot. A sharper bend could single out a heap of counts, and make a mode."""
FAR_TAIL = 8.0
"""A measurement's k, twice the outermost knot. However far a value strays, it pulls on the scale like k others."""
LOGISTIC_SD = np.pi / 3**0.5
OPEN = 40.0
"""A logit so far under zero stands for minus infinity, and keeps the derivatives finite."""

_PIECES = np.eye(len(KNOTS) + 1)
_OUTWARD = np.tri(len(_PIECES), len(KNOTS), -1) == (KNOTS > 0)
"""The matrix from the bends to the logarithms of H's slopes. A piece has the bends between it and the middle one."""
_HALVES = np.vstack([_PIECES[0] + _PIECES[-1], np.diff(_PIECES, axis=0)]) / 2
"""The matrix from H's slopes to the mean of the outer two, and then half of the change at each corner."""

LOG_SCALE = 0
TILT = 1
ZERO = 2
"""The rows of `Shape.linear`: log s, the tilt t and, for counts only, the log odds of an excess zero."""

Values = Float[Array, "*#rows"]
"""An array that broadcasts to the rows, however those are laid out."""
Flags = Bool[Array, "*#rows"]


class Shape(NamedTuple):
    """All of the law but its location. Where a parameter has a copy for each row, the rows are its last axes."""

    linear: Float[AnyArray, " predictors *columns"]
    """The coefficients on the shaping columns of log s, of the tilt and, for counts, of an excess zero's log odds."""
    by_size: Float[AnyArray, "2 2 *#copies"]
    """The coefficients of log s and of the tilt on two smooth functions of the location."""
    bends: Float[AnyArray, " knots *#copies"]
    """How the logarithm of H's slope changes at each knot, going outward, before it flattens at `SHARPEST_BEND`."""

    @property
    def typical(self) -> Float[AnyArray, " *draws"]:
        """The intercept of log s, which is log s0 of a row with average columns."""
        return self.linear[..., LOG_SCALE, 0]


ShapeDraws = Annotated[Shape, "stacked"]
"""A shape whose arrays have the draws as a further first axis."""


class LatentInterval(NamedTuple):
    """The interval in which a response shows z to lie."""

    top: Values
    width: Values
    is_open: Flags
    """Whether it has only one end, as a zero's has and that of a response at a bound. `top` is then that end."""
    is_above: Flags | None = None
    """Whether an open interval reaches up from its end, and not down."""

    @classmethod
    def of_counts(cls, counts: Values) -> "LatentInterval":
        """A count y's interval, from log(y - 1/2) to log(y + 1/2)."""
        top = jnp.log(counts + 0.5)
        width = jnp.log1p(1 / (jnp.maximum(counts, 1) - 0.5))
        return cls(top, width, is_open=counts == 0)

    @classmethod
    def of(cls, y: Values, resolution: Values | None, censoring: Values | None = None) -> "LatentInterval":
        """The intervals of counts or, given their `resolution`, of measurements. See `Panel.censoring`."""
        if censoring is not None:
            # To be at or above a value is to be above the one before it.
            spacing = 1 if resolution is None else resolution
            before = cls.of(y - (censoring > 0) * spacing, resolution)
            return before._replace(is_open=before.is_open | (censoring != 0), is_above=censoring > 0)
        if resolution is None:
            return cls.of_counts(y)
        return cls(y + resolution / 2, jnp.broadcast_to(resolution, y.shape), is_open=jnp.zeros_like(y, bool))

    def facing(self, logit: Values) -> Values:
        """Turn the logit's sign where the interval reaches up, which makes that an interval of -z that reaches down."""
        return logit if self.is_above is None else jnp.where(self.is_above, -logit, logit)

    @property
    def holds_zero(self) -> Flags:
        return self.is_open if self.is_above is None else self.is_open & ~self.is_above


class LowCounts(NamedTuple):
    """The part of a law that only counts have."""

    centre: Values
    """c, the mean of log(y + 1/2)."""
    share: Values
    """w, the share of a typical row's variance that Poisson noise explains."""
    rest: Values
    """1 - w, which a subtraction would lose."""
    zero: Values
    """The log odds of an excess zero."""


class Law(NamedTuple):
    """Each row's law of z. The location and the centre c may be in a higher precision than the rest."""

    location: Values
    log_scale: Values
    tilt: Values
    tails: tuple[Values, ...]
    """H, as `_broken_line` takes it."""
    low: LowCounts | None


def make_law(location: Values, linear: Sequence[Values], shape: Shape, typical: Values, centre: Values | None) -> Law:
    """The law of rows with these locations, under one shape or one for each row.

    `linear` is what `shape.linear` comes to in each row, and sets the precision. `typical` is log s0. Measurements have
    no `centre`.
    """
    dtype = linear[LOG_SCALE].dtype
    size = compute_once(_size(location.astype(dtype), centre))
    bent = jnp.sqrt(size**2 + 1) - 1
    by_size = shape.by_size.astype(dtype)

    def with_size(row: int) -> Values:
        return linear[row] + by_size[row][0] * size + by_size[row][1] * bent

    log_scale = with_size(LOG_SCALE)
    tilt = with_size(TILT)

    bends = shape.bends * jax.lax.rsqrt(1 + shape.bends**2 * SHARPEST_BEND**-2)
    slopes = compute_once(jnp.exp(multiply(_OUTWARD.astype(bends.dtype), bends)))
    tails = compute_once(multiply(_HALVES.astype(bends.dtype), slopes).astype(dtype))
    if centre is None:
        return Law(location, log_scale, tilt, jnp.unstack(tails), low=None)

    # w is the hyperbolic tangent of Poisson noise's variance at the typical count, over the typical row's. A free w
    # would do what the tilt and the bends do, and leave a long curved ridge for the chain to follow.
    poisson = (jnp.exp(jnp.minimum(-centre - 2 * typical, OPEN)) * LOGISTIC_SD**-2).astype(dtype)
    low = LowCounts(centre, share=jnp.tanh(poisson), rest=2 * jax.nn.sigmoid(-2 * poisson), zero=linear[ZERO])
    return Law(location, log_scale, tilt, jnp.unstack(tails), low)


def _size(location: Values, centre: Values | None) -> Values:
    """The function of m that the scale and the tilt follow. It is zero at a typical response."""
    if centre is None:
        # Far from the typical value the scale goes as a power of the location, and cannot explode.
        return elementwise(_arcsinh)(location)
    # This flattens as m falls, since zeros cannot tell one very low location from another.
    return jnp.log((1 + jnp.exp(location)) / (1 + jnp.exp(centre.astype(location.dtype))))


@elementwise
def log_likelihood(law: Law, interval: LatentInterval) -> Values:
    """The log probability of the response that has this interval."""
    logit, gap = _logits(law, interval)
    logit = interval.facing(logit)
    gap = jnp.where(interval.is_open, jnp.maximum(logit, 0) + OPEN, gap)
    logs = _log_mass(logit, gap)
    if law.low is None:
        return logs
    odds = jnp.exp(law.low.zero)
    return jnp.where(interval.holds_zero, jnp.log(jnp.exp(logs) + odds), logs) - jnp.log(1 + odds)


@elementwise
def chance_under(law: Law, interval: LatentInterval) -> Values:
    """P(Z <= top), with the excess zeros."""
    logit, _ = _logits(law, interval)
    if law.low is None:
        return jax.nn.sigmoid(logit)
    return 1 - jax.nn.sigmoid(-logit) / (1 + jnp.exp(law.low.zero))


def cdf(law: Law, y: Values) -> Values:
    """P(Y <= y), for a count of zero or more, or for a measurement before it is rounded."""
    resolution = jnp.zeros((), y.dtype) if law.low is None else None
    return chance_under(law, LatentInterval.of(y, resolution))


class Ends(NamedTuple):
    """An interval on the logit scale. A response's likelihood is expit(top) - expit(top - gap)."""

    top: Values
    gap: Values


def ends(law: Law, interval: LatentInterval) -> Ends:
    """A response's interval on the logit scale, with the excess zeros counted in."""
    logit, gap = _logits(law, interval)
    reach = jnp.abs(logit)  # At least the top's height over zero, so that an open bottom lies `OPEN` under zero.
    if law.low is not None:
        # With the log odds e of an excess zero, a logit l becomes e + softplus(l + softplus(-e)).
        ordinary = logit + jax.nn.softplus(-law.low.zero)
        bottom = ordinary - gap
        high = jax.nn.softplus(ordinary)
        low = jax.nn.softplus(bottom)
        gap = jnp.where(gap < 0.01, gap * jax.nn.sigmoid(ordinary), high - low)  # For a narrow gap, high - low cancels.
        logit = law.low.zero + high
        reach = jnp.abs(law.low.zero) + high
    top = interval.facing(logit)
    return Ends(top, jnp.where(interval.is_open, reach + OPEN, gap + jnp.finfo(gap.dtype).tiny ** 0.5))


class Curvature(NamedTuple):
    """The log-likelihood's first two derivatives in the `Ends`.

    That is a sum of concave functions of the top, the bottom and the gap. Minus its Hessian is R'R, for a triangle R.
    """

    slopes: Ends
    root: tuple[Values, Values, Values]
    """R's upper left, upper right and lower right entries."""

    @classmethod
    def at(cls, top: Values, gap: Values) -> "Curvature":
        beyond = jax.nn.sigmoid(-top)
        under = jax.nn.sigmoid(top - gap)
        # The logistic's densities at the top and at the bottom.
        high = beyond * jax.nn.sigmoid(top)
        low = under * jax.nn.sigmoid(gap - top)
        scale = jax.lax.rsqrt(high + low + jnp.finfo(top.dtype).tiny)
        lower_right = jnp.hypot(jnp.exp(-gap / 2) / jnp.expm1(-gap), jnp.sqrt(high * low) * scale)
        slopes = Ends(top=beyond - under, gap=under + 1 / jnp.expm1(gap))
        upper_left = (high + low) * scale
        upper_right = -low * scale
        return cls(slopes, (upper_left, upper_right, lower_right))

    def whiten(self, top: Values, gap: Values) -> tuple[Values, Values]:
        """R times a change in the ends. The sum of the two squares is the information about that change."""
        upper_left, upper_right, lower_right = self.root
        return upper_left * top + upper_right * gap, lower_right * gap


def _logits(law: Law, interval: LatentInterval) -> Ends:
    """An interval's image under H(T(r)), which knows nothing of the excess zeros.

    A large count's interval is far narrower than single precision could show by a subtraction. So each map carries the
    top and the width, and takes the width through its mean slope.
    """
    dtype = law.log_scale.dtype
    distance = (interval.top - law.location).astype(dtype)
    width = interval.width.astype(dtype)

    # The residual r.
    if law.low is not None:
        distance, width = _over_root_of_v(distance, width, interval.top, law.location, law.low)
    inverse_scale = jnp.exp(-law.log_scale)
    residual = distance * inverse_scale
    width = width * inverse_scale
    if law.low is None:
        residual, width = _arcsinh_of(residual * (1 / FAR_TAIL), width * (1 / FAR_TAIL))
        residual = FAR_TAIL * residual
        width = FAR_TAIL * width

    # T has one corner, at zero. These are half of its slopes on either side.
    before = jnp.exp(law.tilt) / 2
    after = jnp.exp(-law.tilt) / 2
    residual, width = _broken_line(residual, width, [0.0], [before + after, after - before])
    return Ends(*_broken_line(residual, width, KNOTS.tolist(), law.tails))


def _over_root_of_v(
    distance: Values, width: Values, top: Values, location: Values, counts: LowCounts
) -> tuple[Values, Values]:
    """An interval's image under (z - m) / sqrt(v), where v depends on z. `distance` is its `top` less the location."""
    # e^z at the top, e^m, and the fall of e^z from the top to the bottom, all over e^c.
    at_top = jnp.exp((top - counts.centre).astype(distance.dtype))
    at_location = jnp.exp((location - counts.centre).astype(distance.dtype))
    fall = -at_top * jnp.expm1(-width)
    # e^c / (e^z + e^m), and then 1 / sqrt(v), at the top and at the bottom.
    above = 1 / (at_top + at_location)
    below = 1 / (at_top - fall + at_location)
    high = jax.lax.rsqrt(counts.rest + 2 * counts.share * above)
    low = jax.lax.rsqrt(counts.rest + 2 * counts.share * below)
    rise = 2 * counts.share * (fall * above) * below * (high * low) ** 2 / (high + low)  # high - low
    return distance * high, width * low + distance * rise


def _arcsinh(values: Values) -> Values:
    """The inverse hyperbolic sine, written out because XLA's own takes several kernels."""
    sign = jnp.where(values < 0, -1, 1).astype(values.dtype)
    return sign * jnp.log1p(sign * values + values**2 / (1 + jnp.sqrt(values**2 + 1)))


def _arcsinh_of(top: Values, width: Values) -> tuple[Values, Values]:
    """An interval's image under asinh. One that is mostly negative is mirrored for its width, so nothing cancels."""
    total = 2 * top - width  # The sum of the two ends.
    total = jnp.where(total < 0, -total, total)
    high = (total + width) / 2
    low = (total - width) / 2
    over = jnp.sqrt(high**2 + 1)
    under = jnp.sqrt(low**2 + 1)
    # exp(-asinh(low)), in whichever form adds two positive numbers.
    decay = jnp.where(low < 0, under - low, 1 / (under + jnp.where(low < 0, 0, low)))
    return _arcsinh(top), jnp.log1p(width * (1 + total / (over + under)) * decay)


def _log_mass(logit: Values, gap: Values) -> Values:
    """log(expit(logit) - expit(low)), with low = logit - gap. That is expit(logit) expit(-low) (1 - exp(-gap))."""
    low = logit - gap
    # Each expit(t) is exp(min(t, 0)) / (1 + exp(-|t|)), so that one logarithm serves all three.
    rest = -jnp.expm1(-gap) / ((1 + jnp.exp(-jnp.abs(logit))) * (1 + jnp.exp(-jnp.abs(low))))
    return jnp.minimum(logit, 0) - jnp.maximum(low, 0) + jnp.log(rest)


def _broken_line(top: Values, width: Values, knots: Sequence[float], parts: Sequence[Values]) -> tuple[Values, Values]:
    """An interval's image under a broken line through zero.

    The first of the `parts` multiplies the argument t, and each of the others the rounded |t - knot| of its knot.
    """
    mean_slope, *changes = parts
    image = mean_slope * top
    for knot, change in zip(knots, changes, strict=True):
        above = top - knot
        below = top - width - knot
        high = jnp.sqrt(above**2 + ROUNDING**2)
        low = jnp.sqrt(below**2 + ROUNDING**2)
        image += change * (high - hypot(knot, ROUNDING))
        mean_slope += change * ((above + below) / (high + low))  # (high - low) / width
    return image, width * mean_slope
