"""The random numbers of some joint sweeps, drawn ahead of them as in `jaxqr.sampler.noise`."""

from itertools import accumulate
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, PRNGKeyArray

from jaxqr.joint.density import Target
from jaxqr.joint.parameters import carriers
from jaxqr.panel.axes import Effects
from jaxqr.sampler.noise import NoiseRequest, StepNoise, long_uniforms, serve, to_normals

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


def draw_noise(key: PRNGKeyArray, target: Target, parameters: int, sweeps: int) -> JointNoise:
    """With the sweeps as a first axis."""
    panel, (short_key, long_key) = target.panel, random.split(key)
    factors, priors = carriers(panel), target.model.covariance_priors(len(panel.factors))
    requests = [prior.noise_request(factor) for prior, factor in zip(priors, factors, strict=True)]
    requests.append(NoiseRequest(normals=parameters + len(panel.factors), uniforms=3))
    *covariances, rest = jax.tree.map(lambda each: each[:, 0], serve(short_key, requests, (sweeps, 1), panel.dtype))
    subjects, outer = None, {}
    if factors:
        own, *others = (at for nest in panel.nests for at in nest)
        shapes: list[tuple[int, ...]] = [(sweeps, PROPOSALS, factors[own].size + 2, factors[own].levels)]
        shapes += [(sweeps, factors[at].size, factors[at].levels) for at in others]
        if jax.device_count() > 1:  # Parts that were cut from one draw would have to move between the devices.
            keys = random.split(long_key, len(shapes))
            parts = [random.uniform(each, shape, jnp.float32) for each, shape in zip(keys, shapes, strict=True)]
        else:
            *ends, size = accumulate(map(prod, shapes))
            parts = list(map(jnp.reshape, jnp.split(long_uniforms(long_key, (size,)), ends), shapes))
        subjects = SubjectNoise(to_normals(parts[0][:, :, 1:]), parts[0][:, :, 0], rest.uniforms[:, 2])
        outer = {at: to_normals(each).astype(panel.dtype) for at, each in zip(others, parts[1:], strict=True)}
    hamiltonian = HamiltonianNoise((rest.normals[:, :parameters], outer), rest.uniforms[:, :2])
    return JointNoise(subjects, tuple(covariances), rest.normals[:, parameters:], hamiltonian)
