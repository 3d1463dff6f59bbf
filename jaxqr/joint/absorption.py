"""How much of a column the random effects can stand in for.

A covariate that hardly varies within subjects does much the same as their intercepts. A step that moves its
coefficient by d must then move the effects by -Kd, or be very short. K solves the mixed-model equations

    (S'WS + Sigma^-1) K = S'WX,

and X - SK is what such a step still changes in the rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from jaxqr.joint.columns import Columns
from jaxqr.joint.state import Absorbed
from jaxqr.linalg.triangular import cholesky, invert_lower, multiply, solve_lower, solve_upper
from jaxqr.panel import Factor
from jaxqr.panel.axes import ByRow, Effects, Root

MOST_ITERATIONS = 50


class Absorption(NamedTuple):
    """Some columns, net of some factors."""

    net: Columns
    """X - SK."""
    absorbed: tuple[Absorbed, ...]
    """K, by factor."""


def prior_precision(root: Root) -> Float[Array, "effects effects"]:
    """Sigma^-1."""
    inverse = invert_lower(root)
    return multiply(inverse.T, inverse)


def level_roots(factor: Factor, root: Root, weights: ByRow) -> Float[Array, "effects effects levels"]:
    """Each level's Cholesky factor of S'WS + Sigma^-1."""
    return cholesky(factor.total(weights, factor.columns) + prior_precision(root)[..., None])


def absorb(columns: Columns, factors: Sequence[Factor], roots: Sequence[Root], weights: ByRow) -> Absorption:
    """Level by level for one factor, and by conjugate gradients for several. Any K gives a valid step."""
    priors = [prior_precision(root) for root in roots]
    blocks = [level_roots(factor, root, weights) for factor, root in zip(factors, roots, strict=True)]

    def predict(effects: Sequence[Effects]) -> ByRow:
        return sum((f.predict(each) for f, each in zip(factors, effects, strict=True)), jnp.zeros_like(weights))

    def equations(effects: Sequence[Effects]) -> tuple[Effects, ...]:
        rows = weights * predict(effects)
        return tuple(f.total(rows) + multiply(p, each) for f, p, each in zip(factors, priors, effects, strict=True))

    def by_level(sides: Sequence[Effects]) -> tuple[Effects, ...]:
        return tuple(solve_upper(block, solve_lower(block, side)) for block, side in zip(blocks, sides, strict=True))

    def solve(column: ByRow) -> tuple[ByRow, tuple[Effects, ...]]:
        sides = tuple(factor.total(weights * column) for factor in factors)
        solved = by_level(sides) if len(sides) < 2 else cg(equations, sides, maxiter=MOST_ITERATIONS, M=by_level)[0]
        return (column - predict(solved)).astype(jnp.float32), solved

    return Absorption(*jax.vmap(solve)(columns))
