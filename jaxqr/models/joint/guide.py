"""A Gaussian stand-in for the likelihood of the effects, learned during warm-up.

Under it a level's standardised effects v = L^-1 alpha have a normal conditional, with precision CC' = I + L'HL. The
steps move the *units* u = C'(v - mean), and hold them still while the other parameters move. Were the stand-in exact,
the units would be independent standard normals whatever those parameters are. It is only a change of variables, so it
decides how fast the chain mixes and not where it goes (Osmundsen, Kleppe and Liesenfeld 2021).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxqr.linalg.triangular import cholesky, multiply, solve_lower, solve_upper
from jaxqr.linalg.xla import sum_slices
from jaxqr.models.joint.density import Predictors, Target
from jaxqr.models.joint.parameters import JointParameters, carriers
from jaxqr.panel import Factor, Panel
from jaxqr.panel.axes import Effects, Root
from jaxqr.panel.factor import predict_nested
from jaxqr.panel.gaussian_rows import GaussianRows

Matrices = Float[Array, "effects effects levels"]


class Guide(NamedTuple):
    """One entry's log-likelihood (slope - sum of `links` times eta)'alpha - alpha'H alpha / 2.

    eta holds the fixed effects and the entries that are placed earlier. Those nested in this one are integrated out.
    """

    links: Float[Array, "effects depth tiles"]
    curvature: Matrices
    slope: Effects


class Conditional(NamedTuple):
    """An entry's normal law under its guide."""

    root: Root
    """L."""
    cholesky: Matrices
    """C."""
    mean: Effects
    """C' times the mean of v."""

    @classmethod
    def of(cls, root: Root, curvature: Matrices, slope: Effects) -> "Conditional":
        """Under the log-likelihood slope'alpha - alpha'H alpha / 2. Each level may have a root of its own."""
        lower = _factorise(curvature, root)
        return cls(root, lower, solve_lower(lower, multiply(root.swapaxes(0, 1), slope)))

    def standardised(self, units: Effects) -> Effects:
        return solve_upper(self.cholesky, self.mean + units)

    def effects(self, units: Effects) -> Effects:
        return multiply(self.root, self.standardised(units))

    def units(self, effects: Effects) -> Effects:
        standardised = solve_lower(self.root, effects)
        return sum_slices(self.cholesky * standardised[:, None]) - self.mean

    def log_prior(self, units: Effects) -> Float[Array, " levels"]:
        """The effects' prior as a density of the units."""
        determinant = sum(jnp.log(self.cholesky[at, at]) for at in range(len(units)))
        return -sum_slices(self.standardised(units) ** 2) / 2 - determinant


class Placed(NamedTuple):
    """The effects in both forms, and the predictors with all of them."""

    effects: tuple[Effects, ...]
    units: tuple[Effects, ...]
    conditionals: tuple[Conditional, ...]
    predictors: Predictors


def place(
    target: Target, guides: Sequence[Guide], parameters: JointParameters, units: Sequence[Effects] | None = None
) -> Placed:
    """The effects that these units give or, without any, the units of the parameters' own effects.

    Each entry is conditional on those before it: crossed factors, the subjects' hierarchy from the widest inward, and
    last the spreads.
    """
    factors = carriers(target.panel)
    predictors = target.predictors(parameters)
    found = {}
    order = [at for nest in reversed(target.panel.nests) for at in reversed(nest)]
    for at in [*order, *range(len(order), len(factors))]:
        guide = guides[at]
        root = parameters.roots[at]
        linear = predictors.location if at in order else predictors.log_scale
        slope = guide.slope - _with_columns(factors[at], guide.links).total(linear)
        law = Conditional.of(root, guide.curvature, slope)
        effects = parameters.effects[at] if units is None else law.effects(units[at])
        found[at] = effects, law.units(effects) if units is None else units[at], law
        predictors = target.adding(predictors, at, effects)
    effects_of, units_of, laws = zip(*(found[at] for at in sorted(found)), strict=True) if found else ((), (), ())
    return Placed(effects_of, units_of, laws, predictors)


def make_guides(
    panel: Panel, parameters: JointParameters, location: GaussianRows, log_scale: GaussianRows
) -> tuple[Guide, ...]:
    """From Gaussian rows for the location and for the log scale, each with its gradient where its predictor is zero."""
    guides = {}
    weights = location.precision
    for nest in panel.nests:
        narrower: list[tuple[Factor, Root, Matrices]] = []
        for at in nest:
            factor = panel.factors[at]
            columns = panel.factors[at].columns
            for inner, root, inner_lower in narrower:  # Take off what the inner factor's effects would absorb.
                sides = solve_lower(inner_lower, multiply(root.T, inner.total(weights, factor.columns)))
                absorbed = multiply(root, solve_upper(inner_lower, sides))
                columns -= sum(own * inner.by_row(each) for own, each in zip(inner.columns, absorbed, strict=True))
            net = _with_columns(factor, columns)
            root = parameters.roots[at]
            guides[at] = Guide(weights * columns, net.total(weights, factor.columns), net.total(location.gradient))
            narrower.append((net, root, _factorise(guides[at].curvature, root)))
        # The next hierarchy is placed earlier, and takes this one's effects as they now are.
        effects = [parameters.effects[at] for at in nest]
        location = location.after(jnp.asarray(predict_nested([panel.factors[at] for at in nest], effects)))
    for spreads in carriers(panel)[-1:]:
        curvature, slope = map(spreads.total, log_scale)
        guides[len(guides)] = Guide(log_scale.precision[None], curvature[None], slope)
    return tuple(guides[at] for at in sorted(guides))


def _factorise(curvature: Matrices, root: Root) -> Matrices:
    upper = root.swapaxes(0, 1)
    scaled = multiply(upper, multiply(upper, curvature).swapaxes(0, 1))
    identity = jnp.expand_dims(jnp.eye(len(root), dtype=root.dtype), range(2, scaled.ndim))
    return cholesky(scaled + identity)


def _with_columns(factor: Factor, columns: Float[Array, "effects depth tiles"]) -> Factor:
    return replace(factor, columns=columns, intercept_only=False)
