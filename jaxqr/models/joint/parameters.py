"""What the first stage samples, and its prior."""

from dataclasses import dataclass, field, replace
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxqr.linalg.xla import static
from jaxqr.mcmc.priors import NormalPrior
from jaxqr.mcmc.priors.covariance import HalfNormalLkj
from jaxqr.mcmc.priors.smooths import Wiggly, log_smooths, without_wiggles
from jaxqr.models.joint.distribution import KNOTS, Shape, ShapeDraws
from jaxqr.panel import Factor, Panel
from jaxqr.panel.axes import AnyArray, AnyEffects, AnyRoot, ByTerm, Scalar

GRID = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)
"""The quantiles that `JointState.curves` begins with. No estimate depends on them."""

# The prior. The arrays are for the log scale, the tilt and the log odds of an excess zero, if there are any.
INTERCEPT_MEANS = np.array([-1.0, 0.0, -5.0])
INTERCEPT_SDS = np.array([1.5, 0.25, 2.0])
SLOPE_SCALES = np.array([0.3, 0.2, 0.7])
SLOPE_DEGREES = 3
"""A predictor's slopes are jointly t, so their common scale is learned. Their vector is about `SLOPE_SCALES` long."""
SIZE_SDS = np.array([[0.3, 0.2], [0.2, 0.1]])
"""The SDs of the normal priors on `Shape.by_size`."""
BEND_SD = 0.35
"""The SD of the normal prior on each of `Shape.bends`."""
SPREAD_SD_SCALE = 0.5
"""The scale of the half-normal prior on the SD of the subjects' spread effects."""
SHAPE_SMOOTH_SCALE = 0.1
"""The half-Cauchy scale of a smooth's SD in the shape. The rows tell less of the shape than of the location."""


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
        """The prior of each entry of a state's `roots`."""
        if not factors:
            return ()
        of_factors = (self.prior.covariance,) * factors
        return *of_factors, HalfNormalLkj(SPREAD_SD_SCALE, 1.0)

    def is_shaping(self, panel: Panel) -> Bool[AnyArray, " shaping"]:
        """Which of the shaping columns are no padding."""
        return panel.is_term if self.shaping is None else panel.is_term[np.array(self.shaping)]

    def shaping_wiggles(self, panel: Panel) -> Wiggly | None:
        """The part of `Panel.wiggly` that is about the shaping columns."""
        if self.shaping is None or panel.wiggly is None:
            return panel.wiggly
        return panel.wiggly[:, np.array(self.shaping)]

    def plain_shape(self, shape: Shape, panel: Panel) -> tuple[Shape, AnyArray]:
        """The shape with its wiggly coefficients at zero, and how many slopes each predictor then has."""
        wiggly = self.shaping_wiggles(panel)
        slopes = self.is_shaping(panel).sum() - 1 - (0 if wiggly is None else wiggly.sum())
        return shape._replace(linear=without_wiggles(shape.linear, wiggly)), slopes

    def coefficient_precision(self, penalised: AnyArray) -> AnyArray:
        """The precision of each coefficient's normal prior. One that is not `penalised` counts as an intercept."""
        return penalised / self.prior.coefficient_scale**2 + ~penalised / self.prior.intercept_scale**2


class JointParameters(NamedTuple):
    """One draw of the first stage."""

    coefficients: ByTerm
    """The location's coefficients gamma."""
    shape: Shape
    effects: tuple[AnyEffects, ...]
    """Each factor's alpha, and last the subjects' spread effects b. It is empty for a panel without factors."""
    roots: tuple[AnyRoot, ...]
    """A lower-triangular root of the covariance of each entry of `effects`."""
    smooth_sds: Float[Array, "parts smooths"] | None = None
    """Each smooth's SD in the location, and then in each row of `Shape.linear`."""


ParameterDraws = Annotated[JointParameters, "stacked"]
"""Parameters whose arrays have the draws as a further first axis."""


def count_predictors(panel: Panel) -> int:
    """How many rows `Shape.linear` has. Measurements have no excess zeros."""
    return 3 if panel.resolution is None else 2


def subjects_position(panel: Panel) -> int:
    """Where the subjects lie among the factors. They are the narrowest factor of the first hierarchy."""
    return panel.nests[0][0]


def owners(panel: Panel) -> tuple[int, ...]:
    """For each entry of the effects, the position of its factor. The last, the spread effects, is the subjects'."""
    if not panel.factors:
        return ()
    return *range(len(panel.factors)), subjects_position(panel)


def carriers(panel: Panel) -> tuple[Factor, ...]:
    """The factor that carries each entry of the effects to the rows. A spread effect has one column, of ones."""
    if not panel.factors:
        return ()
    subjects = panel.factors[subjects_position(panel)]
    ones = jnp.ones_like(panel.offset)[None]
    return *panel.factors, replace(subjects, columns=ones, parents=(), blocks=(1,), intercept_only=True)


def log_prior(parameters: JointParameters, model: JointModel, panel: Panel) -> Scalar:
    """The log prior of all but the effects, up to a constant. A covariance's is a density of its root's entries."""
    shape, slopes = model.plain_shape(parameters.shape, panel)
    coefficients = without_wiggles(parameters.coefficients, panel.wiggly)
    dtype = coefficients.dtype

    squares = jnp.sum(model.coefficient_precision(panel.penalised) * coefficients**2)
    squares += _normal_squares(shape, dtype)
    degrees, scatter = _slope_scatter(shape, slopes)
    total = -(squares + degrees * jnp.sum(jnp.log(scatter))) / 2

    priors = model.covariance_priors(len(panel.factors))
    for prior, factor, root in zip(priors, carriers(panel), parameters.roots, strict=True):
        total += prior.log_density(factor.blocks, root)

    sds = parameters.smooth_sds
    if sds is not None and panel.wiggly is not None:
        total += log_smooths(parameters.coefficients, sds[0], panel.wiggly)
        total += log_smooths(parameters.shape.linear, sds[1:], model.shaping_wiggles(panel), SHAPE_SMOOTH_SCALE)
    return total.astype(dtype)


def shape_precision(shape: Shape | ShapeDraws, slopes: AnyArray | int) -> Shape:
    """The precision of each shape parameter's normal prior. It serves NumPy or JAX.

    The slopes' t is taken as a normal of the scale that they now have. Each predictor has so many `slopes`.
    """
    predictors, columns = shape.linear.shape[-2:]
    degrees, scatter = _slope_scatter(shape, slopes)
    is_intercept = np.arange(columns) == 0
    of_intercepts = is_intercept / INTERCEPT_SDS[:predictors, None] ** 2
    of_slopes = ~is_intercept * (degrees / scatter)[..., None]
    return Shape(linear=of_intercepts + of_slopes, by_size=SIZE_SDS**-2, bends=np.full(len(KNOTS), BEND_SD**-2))


def shape_scores(draws: ShapeDraws) -> ShapeDraws:
    """The gradient of the log prior at each draw."""
    predictors, columns = draws.linear.shape[-2:]
    linear = np.zeros((predictors, columns))
    linear[:, 0] = INTERCEPT_MEANS[:predictors]
    means = Shape(linear, by_size=np.zeros(()), bends=np.zeros(()))
    precisions = shape_precision(draws, columns - 1)
    return jax.tree.map(lambda drawn, mean, precision: precision * (mean - drawn), draws, means, precisions)


def _normal_squares(shape: Shape, dtype: jnp.dtype) -> Scalar:
    """The sum of squared z-scores of the shape's parameters that have normal priors, which are all but the slopes."""
    predictors = len(shape.linear)
    intercepts = shape.linear[:, 0] - INTERCEPT_MEANS[:predictors].astype(dtype)
    centred = jnp.concatenate([intercepts, shape.by_size.ravel(), shape.bends])
    sds = np.concatenate([INTERCEPT_SDS[:predictors], SIZE_SDS.ravel(), np.full(len(KNOTS), BEND_SD)])
    return jnp.sum(centred**2 * sds.astype(dtype) ** -2)


def _slope_scatter(shape: Shape | ShapeDraws, count: AnyArray | int) -> tuple[AnyArray | int, AnyArray]:
    """n and q of each predictor's multivariate t, whose log density is -n log(q) / 2.

    A predictor has `count` slopes, and any others are zero.
    """
    squares = (shape.linear[..., 1:] ** 2).sum(axis=-1)
    degrees = SLOPE_DEGREES + count
    at_least_one = count + (count == 0)
    scales = SLOPE_SCALES[: squares.shape[-1]]
    return degrees, SLOPE_DEGREES * scales**2 / at_least_one + squares
