"""The first stage's sweep, and chains of it run by `lax.scan`. Once tuning has stopped, it is exact MCMC."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxqr.joint.density import Target
from jaxqr.joint.noise import JointNoise, draw_noise
from jaxqr.joint.parameters import JointParameters
from jaxqr.joint.start import initial_parameters
from jaxqr.joint.steps.centred import draw_covariances, draw_intercept
from jaxqr.joint.steps.hamiltonian import Outcome, draw_parameters
from jaxqr.joint.steps.subjects import draw_subjects
from jaxqr.joint.steps.tuning import Tuning, adapt_step, restraint_at, tune
from jaxqr.linalg.xla import Tree
from jaxqr.panel.axes import Scalar

WINDOW = 5
"""Sweeps that share a tuning, and draw their noise together."""


class Chain(NamedTuple):
    """All that one chain carries from sweep to sweep."""

    parameters: JointParameters
    tuning: Tuning
    log_step: Scalar
    """Of a leapfrog step."""


def start_chain(key: PRNGKeyArray, target: Target) -> Chain:
    """A dispersed first state for the replicate that has this key."""
    return Chain(*initial_parameters(random.fold_in(key, 0), target), jnp.full((), -1, target.panel.dtype))


def sweep(noise: JointNoise, chain: Chain, target: Target) -> tuple[JointParameters, Outcome]:
    parameters = chain.parameters
    if noise.subjects is not None:
        parameters = draw_subjects(noise.subjects, parameters, chain.tuning.guides, target)
        parameters = draw_covariances(noise.covariances, parameters, target)
        parameters = draw_intercept(noise.intercepts, parameters, target)
    return draw_parameters(noise.hamiltonian, parameters, chain.tuning, chain.log_step, target)


def run_windows(
    key: PRNGKeyArray,
    first: Int[Array, ""],
    warming: Bool[Array, "windows sweeps"],
    chain: Chain,
    target: Target,
    keep: Callable[[JointParameters, Outcome], Tree],
) -> tuple[Chain, Tree]:
    """Run the windows numbered from `first`, tuning in the sweeps that are `warming`. Keeps something of each sweep."""
    windows, sweeps = warming.shape

    def run_window(chain: Chain, inputs: tuple[Int[Array, ""], Bool[Array, " sweeps"]]) -> tuple[Chain, Tree]:
        (window, warming), (parameters, old, log_step) = inputs, chain
        restraint = jnp.where(warming[-1], restraint_at(window * sweeps, target), 0)
        tunes = warming[0] | (old.restraint > 0)  # A short warm-up ends with the restraint still to be lifted.
        tuning = lax.cond(tunes, lambda: tune(window, old, parameters, target, restraint), lambda: old)
        noise = draw_noise(random.fold_in(key, 1 + window), target, len(tuning.whitening), sweeps)

        def run_sweep(carry: tuple[JointParameters, Scalar], index: Int[Array, ""]) -> tuple[tuple, Tree]:
            own = jax.tree.map(lambda each: each[index], noise)
            parameters, outcome = sweep(own, Chain(carry[0], tuning, carry[1]), target)
            adapted = adapt_step(carry[1], outcome.acceptance, window * sweeps + index)
            return (parameters, jnp.where(warming[index], adapted, carry[1])), keep(parameters, outcome)

        (parameters, log_step), kept = lax.scan(run_sweep, (parameters, log_step), jnp.arange(sweeps, dtype=jnp.int32))
        return Chain(parameters, tuning, log_step), kept

    chain, kept = lax.scan(run_window, chain, (first + jnp.arange(windows, dtype=jnp.int32), warming))
    return chain, jax.tree.map(lambda each: each.reshape(windows * sweeps, *each.shape[2:]), kept)
