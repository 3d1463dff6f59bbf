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
from typing import NamedTuple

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
"""How far a corner reaches. Under half the gap between two knots, so that each bend stays apart."""
SHARPEST_BEND = 0.8
"""Of the logarithm of H's slope at a knot. A sharper one could single out a heap of counts, and make a mode."""
FAR_TAIL = 8.0
"""That k, twice the outermost knot. However far a value strays, it pulls on the scale like about k others."""
LOGISTIC_SD = np.pi / 3**0.5
OPEN = 40.0
"""A logit so far under zero stands for minus infinity, and keeps the derivatives finite."""

_PIECES = np.eye(len(KNOTS) + 1)
_OUTWARD = np.tri(len(_PIECES), len(KNOTS), -1) == (KNOTS > 0)
"""From the bends to the logarithms of H's slopes: the corners between each piece and the middle one."""
_HALVES = np.vstack([_PIECES[0] + _PIECES[-1], np.diff(_PIECES, axis=0)]) / 2
"""From those slopes to the mean of the outer two, and half of the change at each corner."""

Values = Float[Array, "*rows"]


class Shape(NamedTuple):
    """All of the law but its location. By row there vary log s, the tilt and, for counts, an excess zero's log odds."""

    linear: Float[AnyArray, " predictors *columns"]
    """Their coefficients on the shaping columns."""
    by_size: Float[AnyArray, "2 2"]
    """The first two's coefficients on two functions of the location."""
    bends: Float[AnyArray, " knots"]
    """How the logarithm of H's slope changes at each knot, going outward, before it flattens at `SHARPEST_BEND`."""

    @property
    def typical(self) -> Float[AnyArray, " *draws"]:
        """log s of a row with average columns, from the coefficients."""
        return self.linear[..., 0, 0]


class LatentInterval(NamedTuple):
    """What a response shows of z."""

    top: Values
    width: Values
    is_open: Bool[Array, "*rows"]
    """Whether it has only one end, as a zero's has and that of a response at a bound. `top` is then that end."""
    is_above: Bool[Array, "*rows"] | None = None
    """Whether such an interval reaches up from there, and not down."""

    @classmethod
    def of_counts(cls, counts: Values) -> "LatentInterval":
        """From log(y - 1/2) to log(y + 1/2)."""
        return cls(jnp.log(counts + 0.5), jnp.log1p(1 / (jnp.maximum(counts, 1) - 0.5)), counts == 0)

    @classmethod
    def of(cls, y: Values, resolution: Values | None, censoring: Values | None = None) -> "LatentInterval":
        """Of counts or, given their `resolution`, of measurements. See `Panel.censoring`."""
        if censoring is not None:  # To be at or above a value is to be above the one before it.
            before = cls.of(y - (censoring > 0) * (1 if resolution is None else resolution), resolution)
            return before._replace(is_open=before.is_open | (censoring != 0), is_above=censoring > 0)
        if resolution is None:
            return cls.of_counts(y)
        return cls(y + resolution / 2, jnp.broadcast_to(resolution, y.shape), jnp.zeros_like(y, bool))

    def facing(self, logit: Values) -> Values:
        """An interval that reaches up is taken as one of -z that reaches down."""
        return logit if self.is_above is None else jnp.where(self.is_above, -logit, logit)

    @property
    def holds_zero(self) -> Bool[Array, "*rows"]:
        return self.is_open if self.is_above is None else self.is_open & ~self.is_above


class LowCounts(NamedTuple):
    """The part of a law that only counts have."""

    centre: Values
    """c."""
    share: Values
    """w."""
    rest: Values
    """1 - w, which a subtraction would lose."""
    zero: Values


class Law(NamedTuple):
    """Arrays that broadcast to the rows. The location and the centre c may be in a higher precision than the rest."""

    location: Values
    log_scale: Values
    tilt: Values
    tails: tuple[Values, ...]
    """H, as `_broken_line` takes it."""
    low: LowCounts | None


def make_law(location: Values, linear: Sequence[Values], shape: Shape, typical: Values, centre: Values | None) -> Law:
    """`linear` is what `shape.linear` comes to in each row, and sets the precision. The rest may vary by row too.

    Measurements have no `centre`.
    """
    log_scale, tilt, *zero = linear
    dtype = linear[0].dtype
    if centre is None:  # Far from the typical value the scale goes as a power of the location, and cannot explode.
        size = compute_once(elementwise(_arcsinh)(location.astype(dtype)))
    else:  # Both flatten as m falls, since zeros cannot tell one very low location from another.
        size = compute_once(jnp.log((1 + jnp.exp(location.astype(dtype))) / (1 + jnp.exp(centre.astype(dtype)))))
    bent = jnp.sqrt(size**2 + 1) - 1
    by_size = shape.by_size.astype(dtype)
    log_scale, tilt = (
        each + by_size[at][0] * size + by_size[at][1] * bent for at, each in enumerate((log_scale, tilt))
    )
    bends = shape.bends * jax.lax.rsqrt(1 + shape.bends**2 * SHARPEST_BEND**-2)
    slopes = compute_once(jnp.exp(multiply(_OUTWARD.astype(bends.dtype), bends)))
    tails = compute_once(multiply(_HALVES.astype(bends.dtype), slopes).astype(dtype))
    if centre is None:
        return Law(location, log_scale, tilt, jnp.unstack(tails), None)
    # w is the hyperbolic tangent of Poisson noise's variance at the typical count, over the typical row's. A free w
    # would do what the tilt and the bends do, and leave a long curved ridge for the chain to follow.
    poisson = (jnp.exp(jnp.minimum(-centre - 2 * typical, OPEN)) * LOGISTIC_SD**-2).astype(dtype)
    shares = jnp.tanh(poisson), 2 * jax.nn.sigmoid(-2 * poisson)
    return Law(location, log_scale, tilt, jnp.unstack(tails), LowCounts(centre, *shares, zero[0]))


@elementwise
def log_likelihood(law: Law, interval: LatentInterval) -> Values:
    """log P(the response)."""
    logit, gap = _logits(law, interval)
    logit = interval.facing(logit)
    logs = _log_mass(logit, jnp.where(interval.is_open, jnp.maximum(logit, 0) + OPEN, gap))
    if law.low is None:
        return logs
    odds = jnp.exp(law.low.zero)
    return jnp.where(interval.holds_zero, jnp.log(jnp.exp(logs) + odds), logs) - jnp.log(1 + odds)


@elementwise
def chance_under(law: Law, interval: LatentInterval) -> Values:
    """P(Z <= top), with the excess zeros."""
    logit = _logits(law, interval)[0]
    return jax.nn.sigmoid(logit) if law.low is None else 1 - jax.nn.sigmoid(-logit) / (1 + jnp.exp(law.low.zero))


def cdf(law: Law, y: Values) -> Values:
    """P(Y <= y), for a count of zero or more, or for a measurement before it is rounded."""
    return chance_under(law, LatentInterval.of(y, None if law.low else jnp.zeros((), y.dtype)))


def ends(law: Law, interval: LatentInterval) -> tuple[Values, Values]:
    """The logit of the interval's top with the excess zeros counted in, and the gap to that of its bottom."""
    logit, gap = _logits(law, interval)
    reach = jnp.abs(logit)
    if law.low is not None:
        ordinary = logit + jax.nn.softplus(-law.low.zero)
        high, low = (jax.nn.softplus(each) for each in (ordinary, ordinary - gap))
        gap = jnp.where(gap < 0.01, gap * jax.nn.sigmoid(ordinary), high - low)  # A narrow gap's would cancel.
        logit = law.low.zero + high
        reach = jnp.abs(law.low.zero) + high
    return interval.facing(logit), jnp.where(interval.is_open, reach + OPEN, gap + jnp.finfo(gap.dtype).tiny ** 0.5)


class Curvature(NamedTuple):
    """Of the log-likelihood in the `ends`. It is a sum of concave functions of the top, the bottom and the gap."""

    slopes: tuple[Values, Values]
    root: tuple[Values, Values, Values]
    """The upper triangle R, where R'R is minus the Hessian."""

    @classmethod
    def at(cls, top: Values, gap: Values) -> "Curvature":
        beyond = jax.nn.sigmoid(-top)
        under = jax.nn.sigmoid(top - gap)
        high = beyond * jax.nn.sigmoid(top)
        low = under * jax.nn.sigmoid(gap - top)
        scale = jax.lax.rsqrt(high + low + jnp.finfo(top.dtype).tiny)
        last = jnp.hypot(jnp.exp(-gap / 2) / jnp.expm1(-gap), jnp.sqrt(high * low) * scale)
        return cls((beyond - under, under + 1 / jnp.expm1(gap)), ((high + low) * scale, -low * scale, last))

    def whiten(self, top: Values, gap: Values) -> tuple[Values, Values]:
        """R times a change in the ends. The sum of their squares is the information about that change."""
        return self.root[0] * top + self.root[1] * gap, self.root[2] * gap


def _logits(law: Law, interval: LatentInterval) -> tuple[Values, Values]:
    """logit P(Z <= top), and by how much that exceeds the logit at the interval's bottom.

    A large count's interval is far narrower than single precision could show by a subtraction. So each map carries the
    top and the width, and takes the width through its mean slope.
    """
    dtype = law.log_scale.dtype
    distance = (interval.top - law.location).astype(dtype)
    width = interval.width.astype(dtype)
    if law.low is not None:
        centre, share, rest, _ = law.low
        top, typical = (jnp.exp((each - centre).astype(dtype)) for each in (interval.top, law.location))
        step = -top * jnp.expm1(-width)
        above = 1 / (top + typical)
        below = 1 / (top - step + typical)
        high, low = (jax.lax.rsqrt(rest + 2 * share * each) for each in (above, below))
        rise = 2 * share * (step * above) * below * (high * low) ** 2 / (high + low)  # high - low
        distance, width = distance * high, width * low + distance * rise
    scale = jnp.exp(-law.log_scale)
    residual = distance * scale
    width = width * scale
    if law.low is None:
        residual, width = (FAR_TAIL * each for each in _arcsinh_of(residual * (1 / FAR_TAIL), width * (1 / FAR_TAIL)))

    before = jnp.exp(law.tilt) / 2
    after = jnp.exp(-law.tilt) / 2
    residual, width = _broken_line(residual, width, [0.0], [before + after, after - before])
    return _broken_line(residual, width, KNOTS.tolist(), law.tails)


def _arcsinh(values: Values) -> Values:
    """Written out, since XLA's own takes several kernels."""
    sign = jnp.where(values < 0, -1, 1).astype(values.dtype)
    return sign * jnp.log1p(sign * values + values**2 / (1 + jnp.sqrt(values**2 + 1)))


def _arcsinh_of(top: Values, width: Values) -> tuple[Values, Values]:
    """An interval's image. The width's is worked out for its mirror image if need be, where nothing cancels."""
    total = 2 * top - width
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
    """An interval's image under a line through zero. `parts` multiply t, and then each rounded |t - knot|."""
    mean_slope, *changes = parts
    image = mean_slope * top
    for knot, change in zip(knots, changes, strict=True):
        above = top - knot
        below = top - width - knot
        high, low = (jnp.sqrt(each**2 + ROUNDING**2) for each in (above, below))
        image += change * (high - hypot(knot, ROUNDING))
        mean_slope += change * ((above + below) / (high + low))
    return image, width * mean_slope
