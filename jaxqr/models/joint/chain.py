"""The first stage's sweep, and chains of it run by `lax.scan`. Once tuning has stopped, it is exact MCMC."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Int, PRNGKeyArray

from jaxqr.linalg.xla import Tree, on_accelerator
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.noise import JointNoise, draw_noise
from jaxqr.models.joint.parameters import JointParameters
from jaxqr.models.joint.start import initial_parameters
from jaxqr.models.joint.steps.centred import draw_covariances, draw_intercept
from jaxqr.models.joint.steps.hamiltonian import Outcome, draw_parameters
from jaxqr.models.joint.steps.subjects import draw_subjects
from jaxqr.models.joint.steps.tuning import Tuning, adapt_step, restraint_at, tune
from jaxqr.panel.axes import Scalar

WINDOW = 5
"""So many sweeps in a row share a tuning."""


class Chain(NamedTuple):
    """All that one chain carries from sweep to sweep."""

    parameters: JointParameters
    tuning: Tuning
    log_step: Scalar
    """The logarithm of the length of a leapfrog step."""


def start_chain(key: PRNGKeyArray, target: Target) -> Chain:
    """A dispersed first state for the replicate that has this key."""
    parameters, tuning = initial_parameters(random.fold_in(key, 0), target)
    return Chain(parameters, tuning, log_step=jnp.full((), -1, target.panel.dtype))


def sweep(noise: JointNoise, chain: Chain, target: Target) -> tuple[JointParameters, Outcome]:
    """Draw every variable once. Without random effects, only the Hamiltonian step is left."""
    parameters = chain.parameters
    if noise.subjects is not None:
        parameters = draw_subjects(noise.subjects, parameters, chain.tuning.guides, target)
        parameters = draw_covariances(noise.covariances, parameters, target)
        parameters = draw_intercept(noise.intercepts, parameters, target)
    return draw_parameters(noise.hamiltonian, parameters, chain.tuning, chain.log_step, target)


def run_sweeps(
    key: PRNGKeyArray,
    numbers: Int[Array, " sweeps"],
    warmup: Int[Array, ""] | int,
    chain: Chain,
    target: Target,
    keep: Callable[[JointParameters, Outcome], Tree],
) -> tuple[Chain, Tree]:
    """Run the sweeps of these numbers, tuning in those under `warmup`, and stack what `keep` takes from each.

    If there are several sweeps, the first must begin a window.
    """

    def run_sweep(chain: Chain, number: Int[Array, ""]) -> tuple[Chain, Tree]:
        noise = draw_noise(random.fold_in(key, 1 + number), target, len(chain.tuning.whitening))
        parameters, outcome = sweep(noise, chain, target)
        adapted = adapt_step(chain.log_step, outcome.path.acceptance, number)
        log_step = jnp.where(number < warmup, adapted, chain.log_step)
        return Chain(parameters, chain.tuning, log_step), keep(parameters, outcome)

    def run_window(chain: Chain, window: Int[Array, " window"]) -> tuple[Chain, Tree]:
        first = window[0]
        # The last window has no restraint, however short the warm-up.
        restraint = jnp.where(first + WINDOW < warmup, restraint_at(first, target), 0)
        is_tuned = (first < warmup) & (first % WINDOW == 0)
        tuning = lax.cond(
            is_tuned,
            lambda: tune(first // WINDOW, chain.tuning, chain.parameters, target, restraint),
            lambda: chain.tuning,
        )
        return lax.scan(run_sweep, chain._replace(tuning=tuning), window)

    # An accelerator waits for the host at every branch, so it asks only once a window whether to tune.
    together = WINDOW if on_accelerator() and len(numbers) % WINDOW == 0 else 1
    chain, kept = lax.scan(run_window, chain, numbers.reshape(-1, together))
    return chain, jax.tree.map(lambda each: each.reshape(len(numbers), *each.shape[2:]), kept)
