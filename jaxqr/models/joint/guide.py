"""A Gaussian stand-in for the likelihood of the effects, learned during warm-up.

Under it a level's standardised effects v = L^-1 alpha have a normal conditional, with precision CC' = I + L'HL. The
steps move the *deviates* u = C'(v - mean), which measure the effects in the guide's SDs, and hold them still while the
other parameters move. Were the stand-in exact, the deviates would be independent standard normals whatever those
parameters are. It is only a change of variables, so it decides how fast the chain mixes and not where it goes
(Osmundsen, Kleppe and Liesenfeld 2021).

An *entry* is one item of `JointParameters.effects`: a factor's effects, or the subjects' spread effects.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqr.linalg.triangular import cholesky, multiply, solve_lower, solve_upper
from jaxqr.linalg.xla import Tree, sum_slices
from jaxqr.models.joint.density import Predictors, Target
from jaxqr.models.joint.parameters import JointParameters, carriers
from jaxqr.panel import Factor, Panel
from jaxqr.panel.axes import AnyEffects, ByRow, Effects, Root
from jaxqr.panel.factor import predict_nested
from jaxqr.panel.gaussian_rows import GaussianRows

Matrices = Float[Array, "effects effects levels"]
Roots = Float[Array, "effects effects *#shared"]
"""One root L for all levels, or one for each."""


class Guide(NamedTuple):
    """The stand-in for one entry's log-likelihood: (slope - sum of `links` times eta)'alpha - alpha'H alpha / 2.

    eta is a row's predictor from the fixed effects and the entries that are placed earlier, and the sum is over a
    level's rows. The factors that are nested in this one are integrated out.
    """

    links: Float[Array, "effects depth tiles"]
    curvature: Matrices
    """H."""
    slope: Effects


class Conditional(NamedTuple):
    """An entry's normal law under its guide."""

    root: Roots
    """L, the root of the effects' prior covariance."""
    cholesky: Matrices
    """C, the root of the precision of the standardised effects v."""
    mean: Effects
    """C' times the mean of v."""

    @classmethod
    def of(cls, root: Roots, curvature: Matrices, slope: Effects) -> "Conditional":
        """The law under the log-likelihood slope'alpha - alpha'H alpha / 2."""
        lower = _factorise(curvature, root)
        return cls(root, lower, mean=solve_lower(lower, multiply(root.swapaxes(0, 1), slope)))

    def standardised(self, deviates: Effects) -> Effects:
        return solve_upper(self.cholesky, self.mean + deviates)

    def effects(self, deviates: Effects) -> Effects:
        return multiply(self.root, self.standardised(deviates))

    def deviates(self, effects: Effects) -> Effects:
        standardised = solve_lower(self.root, effects)
        return sum_slices(self.cholesky * standardised[:, None]) - self.mean

    def log_prior(self, deviates: Effects) -> Float[Array, " levels"]:
        """The effects' prior as a density of the deviates."""
        log_determinant = sum(jnp.log(self.cholesky[at, at]) for at in range(len(deviates)))
        return -sum_slices(self.standardised(deviates) ** 2) / 2 - log_determinant


class Placed(NamedTuple):
    """Each entry's effects, deviates and law, and the predictors with all the effects in them."""

    effects: tuple[AnyEffects, ...]
    deviates: tuple[AnyEffects, ...]
    conditionals: tuple[Conditional, ...]
    predictors: Predictors


def place(
    target: Target, guides: Sequence[Guide], parameters: JointParameters, deviates: Sequence[AnyEffects] | None = None
) -> Placed:
    """The effects that these deviates give or, without any, the deviates of the parameters' own effects."""
    factors = carriers(target.panel)
    predictors = target.predictors(parameters)
    effects = list(parameters.effects)
    found = {}
    laws = {}
    for at in _placing_order(target.panel):
        guide = guides[at]
        is_spread = at == len(target.panel.factors)
        eta = predictors.log_scale if is_spread else predictors.location
        slope = guide.slope - _with_columns(factors[at], guide.links).total(eta)
        laws[at] = Conditional.of(parameters.roots[at], guide.curvature, slope)
        if deviates is None:
            found[at] = laws[at].deviates(effects[at])
        else:
            found[at] = deviates[at]
            effects[at] = laws[at].effects(deviates[at])
        predictors = target.adding(predictors, at, effects[at])
    return Placed(tuple(effects), _in_order(found), _in_order(laws), predictors)


def _placing_order(panel: Panel) -> list[int]:
    """The order in which the entries are placed, each conditional on those before it.

    Crossed factors come first, then the subjects' hierarchy from the widest inward, and last the spreads.
    """
    order: list[int] = []
    for nest in reversed(panel.nests):
        order.extend(reversed(nest))
    if panel.factors:
        order.append(len(panel.factors))
    return order


class _Inner(NamedTuple):
    """A factor whose effects are integrated out of the guides of the factors that it is nested in."""

    factor: Factor
    """The factor, with its columns net of what the still narrower factors would absorb."""
    root: Root
    cholesky: Matrices


def make_guides(
    panel: Panel, parameters: JointParameters, location: GaussianRows, log_scale: GaussianRows
) -> tuple[Guide, ...]:
    """Each entry's guide, from Gaussian rows for the location and for the log scale.

    Both have their gradients where their predictors are zero.
    """
    guides = {}
    weights = location.precision
    for nest in panel.nests:
        narrower: list[_Inner] = []
        for at in nest:
            factor = panel.factors[at]
            columns = factor.columns
            for inner in narrower:
                columns -= _absorbed(inner, factor, weights)
            net = _with_columns(factor, columns)
            guides[at] = Guide(
                links=weights * columns,
                curvature=net.total(weights, factor.columns),
                slope=net.total(location.gradient),
            )
            root = parameters.roots[at]
            narrower.append(_Inner(net, root, _factorise(guides[at].curvature, root)))
        # The next hierarchy is placed earlier, and takes this one's effects as they now are.
        effects = [parameters.effects[at] for at in nest]
        location = location.after(jnp.asarray(predict_nested([panel.factors[at] for at in nest], effects)))
    if panel.factors:
        spreads = carriers(panel)[-1]
        curvature = spreads.total(log_scale.precision)
        slope = spreads.total(log_scale.gradient)
        guides[len(panel.factors)] = Guide(log_scale.precision[None], curvature[None], slope)
    return _in_order(guides)


def _absorbed(inner: _Inner, outer: Factor, weights: ByRow) -> Float[Array, "effects depth tiles"] | int:
    """The part of the outer factor's columns that the inner one's effects would absorb: their shrunken fit to those."""
    products = inner.factor.total(weights, outer.columns)
    whitened = solve_lower(inner.cholesky, multiply(inner.root.T, products))
    effects = multiply(inner.root, solve_upper(inner.cholesky, whitened))
    return sum(column * inner.factor.by_row(each) for column, each in zip(inner.factor.columns, effects, strict=True))


def _factorise(curvature: Matrices, root: Roots) -> Matrices:
    """C, the Cholesky root of I + L'HL."""
    upper = root.swapaxes(0, 1)
    scaled = multiply(upper, multiply(upper, curvature).swapaxes(0, 1))
    identity = jnp.expand_dims(jnp.eye(len(root), dtype=root.dtype), range(2, scaled.ndim))
    return cholesky(scaled + identity)


def _with_columns(factor: Factor, columns: Float[Array, "effects depth tiles"]) -> Factor:
    return replace(factor, columns=columns, intercept_only=False)


def _in_order(by_entry: dict[int, Tree]) -> tuple[Tree, ...]:
    return tuple(by_entry[at] for at in sorted(by_entry))
