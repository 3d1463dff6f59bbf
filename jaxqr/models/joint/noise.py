"""The random numbers of a joint sweep, drawn ahead of it (see `jaxqr.mcmc.noise`)."""

from collections.abc import Sequence
from itertools import accumulate
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, PRNGKeyArray

from jaxqr.mcmc.noise import StepNoise, long_uniforms, to_normals
from jaxqr.models.joint.coordinates import Position
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.parameters import carriers, subjects_position
from jaxqr.panel.axes import Effects, Scalar

PROPOSALS = 3
"""How many proposals each subject's effects get in a sweep."""


class SubjectNoise(NamedTuple):
    """The random numbers of `draw_subjects`. The axis `joined` runs over a subject's effects and then its spread."""

    normals: Float[Array, "proposals joined levels"]
    uniforms: Float[Array, "proposals levels"]
    stride: Scalar
    """A uniform for the length of the random walk's step."""


class HamiltonianNoise(NamedTuple):
    """The random numbers of `draw_parameters`."""

    momentum: Position
    jitter: Scalar
    """A uniform that shortens the leapfrog step."""
    choice: Scalar
    """A uniform that decides whether the path's end is taken."""


class JointNoise(NamedTuple):
    """All the noise of a sweep."""

    subjects: SubjectNoise | None
    covariances: tuple[StepNoise, ...]
    intercepts: Float[Array, " factors"]
    hamiltonian: HamiltonianNoise


def draw_noise(key: PRNGKeyArray, target: Target, parameters: int) -> JointNoise:
    """One sweep's noise, for a free vector of so many `parameters`."""
    panel = target.panel
    factors = carriers(panel)
    priors = target.model.covariance_priors(len(panel.factors))
    requests = [prior.noise_request(factor) for prior, factor in zip(priors, factors, strict=True)]

    # Each part is drawn as uniforms and as the normals that those make, so no number may be used in both forms.
    shapes: dict[str, Any] = {
        "momentum": (parameters,),
        "outer": {},  # The momentum of the other factors' deviates.
        "path": (2,),
        "stride": (),
        "intercepts": (len(panel.factors),),
        "squares": [(each.size, each.levels) for each in factors],
        "covariances": [{"normals": (each.normals,), "uniforms": (each.uniforms,)} for each in requests],
    }
    for at, factor in enumerate(panel.factors):
        if at == subjects_position(panel):
            # A proposal takes a uniform, and then a normal for each effect and for the spread.
            shapes["subjects"] = (PROPOSALS, factor.size + 2, factor.levels)
        else:
            shapes["outer"][at] = (factor.size, factor.levels)
    uniforms, normals = _draw_parts(key, shapes, panel.dtype)

    covariances = []
    for at, request in enumerate(requests):
        gammas = _gammas(request.gamma_shapes, normals["squares"][at])
        own = StepNoise(gammas, normals["covariances"][at]["normals"], uniforms["covariances"][at]["uniforms"])
        covariances.append(own)
    subjects = None
    if factors:
        subjects = SubjectNoise(normals["subjects"][:, 1:], uniforms["subjects"][:, 0], uniforms["stride"])
    momentum = Position(normals["momentum"], normals["outer"])
    hamiltonian = HamiltonianNoise(momentum, jitter=uniforms["path"][0], choice=uniforms["path"][1])
    return JointNoise(subjects, tuple(covariances), normals["intercepts"], hamiltonian)


def draw_together(key: PRNGKeyArray, shapes: Sequence[tuple[int, ...]]) -> tuple[list[Array], list[Array]]:
    """Uniforms of these shapes, and the normals that they make. Each further draw would compile a dozen kernels."""
    if jax.device_count() > 1:  # Parts that were cut from one draw would have to move between the devices.
        keys = random.split(key, len(shapes))
        uniforms = [random.uniform(each, shape, jnp.float32) for each, shape in zip(keys, shapes, strict=True)]
        return uniforms, [to_normals(each) for each in uniforms]

    *ends, size = accumulate(prod(shape) for shape in shapes)

    def cut(flat: Array) -> list[Array]:
        return [part.reshape(shape) for part, shape in zip(jnp.split(flat, ends), shapes, strict=True)]

    flat_uniforms = long_uniforms(key, (size,))
    flat_normals = to_normals(flat_uniforms)
    return cut(flat_uniforms), cut(flat_normals)


def _draw_parts(key: PRNGKeyArray, shapes: dict[str, Any], dtype: jnp.dtype) -> tuple[dict[str, Any], dict[str, Any]]:
    """`draw_together` for shapes in nested dicts and lists. The uniforms and the normals come nested alike."""
    leaves, structure = jax.tree.flatten(shapes, is_leaf=lambda each: isinstance(each, tuple))

    def nested(parts: list[Array]) -> dict[str, Any]:
        return jax.tree.unflatten(structure, [each.astype(dtype) for each in parts])

    uniforms, normals = draw_together(key, leaves)
    return nested(uniforms), nested(normals)


def _gammas(shapes: Sequence[Scalar | float], normals: Effects) -> Float[Array, " effects"]:
    """Gammas of Bartlett's shapes. Twice a shape is a count, so each gamma is half a sum of so many squared normals."""
    is_summed = jnp.arange(normals.shape[1], dtype=normals.dtype) + 0.5 < 2 * jnp.array(shapes)[:, None]
    return jnp.sum(is_summed * normals**2, axis=1) / 2
