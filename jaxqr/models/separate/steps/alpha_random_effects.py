"""Step 7: one factor's random effects alpha."""

import jax.numpy as jnp

from jaxqr.linalg.gaussian import Overrelaxation, whitened_step
from jaxqr.linalg.triangular import solve_upper
from jaxqr.panel.axes import Effects, Root
from jaxqr.panel.blocks import Moves, whiten
from jaxqr.panel.elimination import Eliminated


def draw_effects(
    normal: Effects,
    effects: Effects,
    equations: Eliminated,
    moves: Moves,
    overrelaxation: Overrelaxation,
    root: Root | None = None,
) -> Effects:
    """Draw the effects of all levels i at once. With Sigma their covariance (the paper's phi^2 I),

        alpha_i | rest ~ N(A S_i'W_i (z_i - offset - X_i beta - theta v_i), A),        A^-1 = S_i'W_i S_i + Sigma^-1.

    Wider and crossed factors count as part of the offset, and narrower ones are integrated out. `moves` says how far
    beta and the wider factors have gone since `equations` were formed, and `root` is that of Sigma if it has moved too.
    """
    factor = equations.factor
    likelihood = equations.likelihood
    whitened = equations.whitened
    if root is None:
        cholesky = whitened.own
        to_mean = whitened.gradient_after(factor, moves)
    else:
        now = whiten(likelihood._replace(gradient=likelihood.gradient_after(factor, moves)), effects, root)
        cholesky = now.own
        to_mean = now.gradient
    # The effects follow any shift of their conditional mean exactly. Overrelaxation applies only to their whitened
    # distance from the mean as it was before, since only that distance is standard normal.
    past_mean = whitened_step(whitened.gradient, normal.astype(effects.dtype), overrelaxation) - whitened.gradient
    return jnp.where(factor.is_occupied, effects + solve_upper(cholesky, to_mean + past_mean), 0)
