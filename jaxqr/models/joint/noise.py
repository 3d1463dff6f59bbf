"""The random numbers of a joint sweep, drawn ahead of it (see `jaxqr.mcmc.noise`)."""

from collections.abc import Sequence
from itertools import accumulate
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, PRNGKeyArray

from jaxqr.mcmc.noise import StepNoise, long_uniforms, to_normals
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.parameters import carriers
from jaxqr.panel.axes import Effects, Scalar

PROPOSALS = 3
"""For each subject's effects in a sweep."""


class SubjectNoise(NamedTuple):
    normals: Float[Array, "proposals effects+1 levels"]
    uniforms: Float[Array, "proposals levels"]
    stride: Float[Array, ""]
    """A uniform for the length of the random walk's step."""


class HamiltonianNoise(NamedTuple):
    momentum: tuple[Float[Array, " parameters"], dict[int, Effects]]
    uniforms: Float[Array, " 2"]


class JointNoise(NamedTuple):
    """All the noise of a sweep."""

    subjects: SubjectNoise | None
    covariances: tuple[StepNoise, ...]
    intercepts: Float[Array, " factors"]
    hamiltonian: HamiltonianNoise


def draw_noise(key: PRNGKeyArray, target: Target, parameters: int) -> JointNoise:
    panel = target.panel
    factors = carriers(target.panel)
    priors = target.model.covariance_priors(len(panel.factors))
    nested = [at for nest in panel.nests for at in nest]
    requests = [prior.noise_request(factor) for prior, factor in zip(priors, factors, strict=True)]
    shapes = {
        "momentum": (parameters,),
        "path": (2,),
        "stride": (),
        "intercepts": (len(panel.factors),),
        "subjects": [(PROPOSALS, factors[at].size + 2, factors[at].levels) for at in nested[:1]],
        "outer": {at: (factors[at].size, factors[at].levels) for at in nested[1:]},
        "squares": [(each.size, each.levels) for each in factors],
        "covariances": [[(each.normals,), (each.uniforms,)] for each in requests],
    }
    leaves, structure = jax.tree.flatten(shapes, is_leaf=lambda each: isinstance(each, tuple))
    uniforms, normals = (
        jax.tree.unflatten(structure, [each.astype(panel.dtype) for each in kind])
        for kind in draw_together(key, leaves)
    )
    covariances = tuple(
        StepNoise(_gammas(request.gamma_shapes, squares), own[0], others[1])
        for request, squares, own, others in zip(
            requests, normals["squares"], normals["covariances"], uniforms["covariances"], strict=True
        )
    )
    subjects = None
    if factors:
        subjects = SubjectNoise(normals["subjects"][0][:, 1:], uniforms["subjects"][0][:, 0], uniforms["stride"])
    hamiltonian = HamiltonianNoise((normals["momentum"], normals["outer"]), uniforms["path"])
    return JointNoise(subjects, covariances, normals["intercepts"], hamiltonian)


def draw_together(key: PRNGKeyArray, shapes: Sequence[tuple[int, ...]]) -> tuple[list[Array], list[Array]]:
    """Uniforms of these shapes, and the normals that they make. Each further draw would compile a dozen kernels."""
    if jax.device_count() > 1:  # Parts that were cut from one draw would have to move between the devices.
        keys = random.split(key, len(shapes))
        uniforms = [random.uniform(each, shape, jnp.float32) for each, shape in zip(keys, shapes, strict=True)]
        return uniforms, list(map(to_normals, uniforms))
    *ends, size = accumulate(map(prod, shapes))
    flat = long_uniforms(key, (size,))
    uniforms, normals = (list(map(jnp.reshape, jnp.split(each, ends), shapes)) for each in (flat, to_normals(flat)))
    return uniforms, normals


def _gammas(shapes: Sequence[Scalar | float], normals: Effects) -> Float[Array, " effects"]:
    """Twice each of Bartlett's shapes is a count of levels. So a gamma is half the sum of so many squared normals."""
    is_summed = jnp.arange(normals.shape[1], dtype=normals.dtype) + 0.5 < 2 * jnp.array(shapes)[:, None]
    return jnp.sum(is_summed * normals**2, axis=1) / 2
