"""Step 7: one factor's random effects alpha."""

from jaxqr.linalg.gaussian import Overrelaxation, whitened_step
from jaxqr.linalg.triangular import solve_upper
from jaxqr.panel.axes import Effects
from jaxqr.panel.elimination import Eliminated, Moves


def draw_effects(
    normal: Effects, effects: Effects, equations: Eliminated, moves: Moves, overrelaxation: Overrelaxation
) -> Effects:
    """For all levels i at once, with Sigma the effects' covariance (the paper's phi^2 I),

        alpha_i | rest ~ N(A S_i'W_i (z_i - offset - X_i beta - theta v_i), A),        A^-1 = S_i'W_i S_i + Sigma^-1.

    Wider and crossed factors count as part of the offset, and narrower ones are integrated out. `moves` says how far
    beta and the wider factors have gone since `equations` were formed.
    """
    whitened = equations.whitened
    # Those moves shifted the conditional mean, and the effects follow that shift exactly. Overrelaxation applies only
    # to their distance from the mean as it was before, since only that distance has the conditional's distribution.
    mean_move = whitened.gradient_after(equations.factor, moves) - whitened.gradient
    own_move = whitened_step(whitened.gradient, normal.astype(effects.dtype), overrelaxation)
    return effects + solve_upper(whitened.own, mean_move + own_move)
