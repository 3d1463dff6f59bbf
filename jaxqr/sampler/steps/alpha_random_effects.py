"""Step 7: the random effects alpha."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxqr.linalg.gaussian import whitened_step
from jaxqr.linalg.triangular import multiply, solve_lower, solve_upper
from jaxqr.panel import Panel
from jaxqr.panel.elimination import Eliminated
from jaxqr.panel.tiled import Split
from jaxqr.sampler.noise import PassNoise
from jaxqr.sampler.state import Model, State
from jaxqr.sampler.steps.phi2_covariance import EffectLikelihood


def draw_nest(
    noise: PassNoise,
    state: State,
    model: Model,
    panel: Panel,
    nest: Sequence[int],
    eliminated: Sequence[Eliminated],
    fixed_step: Split | None,
    overrelaxation: Array | float,
    *,
    interweave: bool,
) -> State:
    """Each factor's effects and covariance, from the widest inward, with the narrower factors integrated out.

    `interweave` adds the non-centred step.
    """
    prior, effects, roots = model.prior.covariance, list(state.effects), list(state.roots)
    steps: list[Array] = []
    for position, (likelihood, whitened) in zip(reversed(nest), reversed(eliminated), strict=True):
        factor, supply, old = panel.factors[position], noise.covariances[position], state.effects[position]
        # Overrelaxation reflects about the mean as it was; the mean's own move is followed in full.
        mean_move = whitened.gradient_after(factor, steps, fixed_step) - whitened.gradient
        normal = noise.effects[position].astype(old.dtype)
        own_move = whitened_step(whitened.gradient, normal, overrelaxation)
        drawn = old + solve_upper(whitened.own, mean_move + own_move)
        root = prior.draw_centred(supply, factor, roots[position], drawn)
        if interweave:
            gradient = likelihood.gradient_after(factor, steps, fixed_step) - multiply(likelihood.own, drawn - old)
            units = solve_lower(root, drawn)
            root = prior.draw_noncentred(
                supply, factor, root, units, EffectLikelihood(likelihood.own, gradient), overrelaxation
            )
            drawn = multiply(root, units)
        effects[position], roots[position] = drawn, root * jnp.sign(jnp.diag(root))
        steps.insert(0, drawn - old)
    return state._replace(effects=tuple(effects), roots=tuple(roots))
