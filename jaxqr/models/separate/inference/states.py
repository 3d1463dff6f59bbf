"""A posterior's draws as the sampler's own states, for the functions of the core."""

from typing import Any

import numpy as np

from jaxqr.mcmc.priors.coefficients import Shrinkage
from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.models.separate.state import State


def standardised_coefficients(posterior: Posterior, p_index: int) -> np.ndarray:
    """One quantile's draws of beta as the sampler saw them, (replicates, draws, terms)."""
    design = posterior.design
    from_user = np.linalg.inv(design.scaling.unit * posterior.basis.fixed)
    return (posterior.coefficients[p_index] - design.origin) @ from_user.T


def states(posterior: Posterior, p_index: int, *, with_effects: bool) -> State:
    """One quantile's states, leading with (replicates, draws). With the effects, only the draws that kept them."""
    design = posterior.design
    unit = design.scaling.unit
    stride = posterior.stride if with_effects else 1
    kept = np.s_[:, ::stride]
    coefficients: Any = standardised_coefficients(posterior, p_index)[kept]
    effects = []
    if with_effects:
        for transform, draws in zip(posterior.basis.random, posterior.effect_draws, strict=True):
            effects.append(np.einsum("ij,...nj->...in", np.linalg.inv(unit * transform), draws[p_index]))
    # g^2 is not kept, and no density needs it; one is a valid value for a sweep to start from.
    variances = np.ones_like(coefficients)
    if posterior.smooths:
        variances[..., design.plain :] = posterior.smooths.sds[p_index][kept] ** 2 @ design.wiggly[:, design.plain :]
    shrinkage = Shrinkage(variances, posterior.penalty[p_index][kept])
    roots = tuple(each[p_index][kept] / unit for each in posterior.roots)
    return State(coefficients, posterior.scale[p_index][kept] / unit, tuple(effects), roots, shrinkage)
