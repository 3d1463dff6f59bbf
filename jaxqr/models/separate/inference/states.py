"""A posterior's draws as the sampler's own states, for the functions of the core."""

from typing import Any

import numpy as np

from jaxqr.mcmc.priors.coefficients import Shrinkage
from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.models.separate.state import State


def standardised_coefficients(posterior: Posterior, position: int) -> np.ndarray:
    """One quantile's draws of beta as the sampler saw them, (replicates, draws, terms)."""
    design = posterior.design
    from_user = np.linalg.inv(design.scaling.unit * posterior.basis.fixed)
    return (posterior.coefficients[position] - design.origin) @ from_user.T


def states(posterior: Posterior, position: int, *, with_effects: bool) -> State:
    """One quantile's states, leading with (replicates, draws). With the effects, only the draws that kept them."""
    design = posterior.design
    unit = design.scaling.unit
    stride = posterior.stride if with_effects else 1
    kept = np.s_[:, ::stride]
    coefficients: Any = standardised_coefficients(posterior, position)[kept]
    effects = []
    if with_effects:
        for transform, draws in zip(posterior.basis.random, posterior.effect_draws, strict=True):
            effects.append(np.einsum("ij,...nj->...in", np.linalg.inv(unit * transform), draws[position]))
    # g^2 is not kept, and no density needs it; one is a valid value for a sweep to start from.
    variances = np.ones_like(coefficients)
    if posterior.smooths:
        variances[..., design.plain :] = posterior.smooths.sds[position][kept] ** 2 @ design.wiggly[:, design.plain :]
    shrinkage = Shrinkage(variances, posterior.penalty[position][kept])
    roots = tuple(each[position][kept] / unit for each in posterior.roots)
    return State(coefficients, posterior.scale[position][kept] / unit, tuple(effects), roots, shrinkage)
