"""The random numbers of a chunk of joint sweeps, drawn ahead of it as in `jaxqr.sampler.noise`."""

from typing import NamedTuple

import jax
from jax import random
from jaxtyping import Array, Float, PRNGKeyArray

from jaxqr.joint.row_effects import carriers
from jaxqr.joint.state import JointModel
from jaxqr.joint.steps.effects import TURNS
from jaxqr.joint.steps.metropolis import MoveNoise
from jaxqr.joint.steps.shared import count_moves
from jaxqr.panel import Panel
from jaxqr.sampler.noise import NoiseRequest, StepNoise, long_uniforms, serve


class JointNoise(NamedTuple):
    """All the noise of a sweep. None of it depends on the levels asked for, so no level's draws depend on another."""

    curves: Float[Array, "3 terms+1"]
    effects: tuple[MoveNoise, ...]
    """(turns, levels), for each entry of the state's effects."""
    centred: tuple[StepNoise, ...]
    shared: MoveNoise


def draw_noise(key: PRNGKeyArray, model: JointModel, panel: Panel, sweeps: int) -> JointNoise:
    """With the sweeps as a first axis."""
    factors, moves, priors = carriers(panel), count_moves(panel), model.covariance_priors(len(panel.factors))
    key, *keys = random.split(key, 1 + len(factors))
    requests = [prior.noise_request(factor) for prior, factor in zip(priors, factors, strict=True)]
    requests.append(NoiseRequest(normals=3 * (panel.terms + 1), uniforms=2 * moves))
    *centred, rest = jax.tree.map(lambda each: each[:, 0], serve(key, requests, (sweeps, 1), panel.dtype))
    effects = [
        MoveNoise(*long_uniforms(key, (2, sweeps, TURNS * factor.size, factor.levels)))
        for key, factor in zip(keys, factors, strict=True)
    ]
    shared = MoveNoise(rest.uniforms[:, :moves], rest.uniforms[:, moves:])
    return JointNoise(rest.normals.reshape(sweeps, 3, -1), tuple(effects), tuple(centred), shared)
