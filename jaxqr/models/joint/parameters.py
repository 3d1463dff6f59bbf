"""What the first stage samples, and its prior."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxqr.linalg.xla import static
from jaxqr.mcmc.priors import NormalPrior
from jaxqr.mcmc.priors.covariance import HalfNormalLkj
from jaxqr.mcmc.priors.smooths import Wiggly, log_smooths, without_wiggles
from jaxqr.models.joint.distribution import KNOTS, Shape
from jaxqr.panel import Factor, Panel
from jaxqr.panel.axes import AnyArray, ByTerm, Effects, Root, Scalar

GRID = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)
"""The quantiles that `JointState.curves` begins with. No estimate depends on them."""

# The prior. The arrays are for the log scale, the tilt and the log odds of an excess zero, if there are any.
INTERCEPT_MEANS = np.array([-1.0, 0.0, -5.0])
INTERCEPT_SDS = np.array([1.5, 0.25, 2.0])
SLOPE_SCALES = np.array([0.3, 0.2, 0.7])
SLOPE_DEGREES = 3
"""For each of the three, the slopes are jointly t with about this length, so their common scale is learned."""
SIZE_SDS = np.array([[0.3, 0.2], [0.2, 0.1]])
BEND_SD = 0.35
"""These two are of the priors on `Shape.by_size` and `Shape.bends`."""
SPREAD_SD_SCALE = 0.5
"""Of the half-normal on the SD of the subjects' spread effects."""
SHAPE_SMOOTH_SCALE = 0.1
"""Of the half-Cauchy on a smooth's SD in those three. The rows tell less of them than of the location."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JointModel:
    """The quantiles that are asked for, and the prior, of which sigma's part is unused. A pytree."""

    quantiles: tuple[float, ...] = (0.25, 0.5, 0.75)
    prior: NormalPrior = field(default_factory=NormalPrior)
    shaping: tuple[int, ...] | None = static(default=None)
    """The columns that shape the distribution besides moving it, the intercept first. By default, all."""

    def levels(self, dtype: jnp.dtype) -> Float[Array, " quantiles"]:
        """The grid, and then the quantiles asked for."""
        return jnp.array([*GRID, *self.quantiles], dtype)

    def covariance_priors(self, factors: int) -> tuple[HalfNormalLkj, ...]:
        """One for each entry of a state's `roots`."""
        return (*[self.prior.covariance] * factors, HalfNormalLkj(SPREAD_SD_SCALE, 1.0)) if factors else ()

    def is_shaping(self, panel: Panel) -> Bool[AnyArray, " shaping"]:
        """Which of the shaping columns are no padding."""
        return panel.is_term if self.shaping is None else panel.is_term[np.array(self.shaping)]

    def shaping_wiggles(self, panel: Panel) -> Wiggly | None:
        """`Panel.wiggly`, among the shaping columns."""
        return panel.wiggly if self.shaping is None or panel.wiggly is None else panel.wiggly[:, np.array(self.shaping)]

    def plain_shape(self, shape: Shape, panel: Panel) -> tuple[Shape, AnyArray]:
        """With the wiggly coefficients at zero, and how many slopes it then has."""
        wiggly = self.shaping_wiggles(panel)
        slopes = self.is_shaping(panel).sum() - 1 - (0 if wiggly is None else wiggly.sum())
        return shape._replace(linear=without_wiggles(shape.linear, wiggly)), slopes

    def coefficient_precision(self, penalised: AnyArray) -> AnyArray:
        return penalised / self.prior.coefficient_scale**2 + ~penalised / self.prior.intercept_scale**2


class JointParameters(NamedTuple):
    """One draw of the first stage."""

    coefficients: ByTerm
    """Of the location."""
    shape: Shape
    effects: tuple[Effects, ...]
    """Each factor's alpha, and last the subjects' spread effects b. Empty for a panel without factors."""
    roots: tuple[Root, ...]
    """A lower-triangular root of the covariance of each."""
    smooth_sds: Float[Array, "1+predictors smooths"] | None = None
    """Each smooth's SD in the location, and then in each row of `Shape.linear`."""


def count_predictors(panel: Panel) -> int:
    """The rows of `Shape.linear`."""
    return 3 if panel.resolution is None else 2


def owners(panel: Panel) -> tuple[int, ...]:
    """For each entry of the effects, the position of its factor. The last, the spread effects, is the subjects'."""
    return *range(len(panel.factors)), *(nest[0] for nest in panel.nests[:1])


def carriers(panel: Panel) -> tuple[Factor, ...]:
    """Those factors themselves. A spread effect has one column, of ones."""
    if not panel.factors:
        return ()
    subjects = panel.factors[panel.nests[0][0]]
    ones = jnp.ones_like(panel.offset)[None]
    return *panel.factors, replace(subjects, columns=ones, parents=(), blocks=(1,), intercept_only=True)


def log_prior(parameters: JointParameters, model: JointModel, panel: Panel) -> Scalar:
    """Of all but the effects, up to a constant. A covariance's is a density of the free entries of its root."""
    shape, slopes = model.plain_shape(parameters.shape, panel)
    coefficients = without_wiggles(parameters.coefficients, panel.wiggly)
    squares = jnp.sum(model.coefficient_precision(panel.penalised) * coefficients**2)
    used = slice(len(shape.linear))
    sds = np.concatenate([INTERCEPT_SDS[used], SIZE_SDS.ravel(), np.full(len(KNOTS), BEND_SD)]).astype(
        coefficients.dtype
    )
    normal = jnp.concatenate(
        [shape.linear[:, 0] - INTERCEPT_MEANS[used].astype(sds.dtype), shape.by_size.ravel(), shape.bends]
    )
    squares += jnp.sum(normal**2 * sds**-2)
    degrees, scatter = _slope_scatter(shape, slopes)
    total = -(squares + degrees * jnp.sum(jnp.log(scatter))) / 2
    priors = model.covariance_priors(len(panel.factors))
    for prior, factor, root in zip(priors, carriers(panel), parameters.roots, strict=True):
        total += prior.log_density(factor.blocks, root)
    if (smooth_sds := parameters.smooth_sds) is not None and panel.wiggly is not None:
        total += log_smooths(parameters.coefficients, smooth_sds[0], panel.wiggly)
        total += log_smooths(parameters.shape.linear, smooth_sds[1:], model.shaping_wiggles(panel), SHAPE_SMOOTH_SCALE)
    return total.astype(coefficients.dtype)


def shape_precision(shape: Shape, slopes: AnyArray | int) -> Shape:
    """Of each parameter's normal prior, the slopes' at the scale that they now have. For NumPy or JAX."""
    degrees, scatter = _slope_scatter(shape, slopes)
    is_first = np.arange(shape.linear.shape[-1]) == 0
    linear = is_first / INTERCEPT_SDS[: shape.linear.shape[-2], None] ** 2 + ~is_first * (degrees / scatter)[..., None]
    return Shape(linear, SIZE_SDS**-2, np.full(len(KNOTS), BEND_SD**-2))


def shape_scores(draws: Shape) -> Shape:
    """The gradient of the log prior at each draw."""
    predictors, columns = draws.linear.shape[-2:]
    means = Shape(INTERCEPT_MEANS[:predictors, None] * (np.arange(columns) == 0), np.zeros(()), np.zeros(()))
    precisions = shape_precision(draws, columns - 1)
    return jax.tree.map(lambda drawn, mean, precision: precision * (mean - drawn), draws, means, precisions)


def _slope_scatter(shape: Shape, count: AnyArray | int) -> tuple[AnyArray | int, AnyArray]:
    """n and q of a multivariate t whose log density is -n log(q) / 2. It has `count` slopes; any others are zero."""
    squares = (shape.linear[..., 1:] ** 2).sum(axis=-1)
    return SLOPE_DEGREES + count, SLOPE_DEGREES * SLOPE_SCALES[: squares.shape[-1]] ** 2 / (
        count + (count == 0)
    ) + squares
