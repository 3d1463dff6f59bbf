"""The paper's model's chain, as the runner sees it. Each quantile level has a lane of its own."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Float32, Int, PRNGKeyArray, PyTree, UInt32

from jaxqr.mcmc.priors.smooths import sds_in
from jaxqr.models.separate.chain import chunk_length, chunk_noise, start, sweep_kernel
from jaxqr.models.separate.noise import ShortNoise
from jaxqr.models.separate.state import Model, State
from jaxqr.panel import Panel
from jaxqr.panel.axes import AnyArray, Scalar
from jaxqr.runner.sampler import CallOutput, Schedule, Totals
from jaxqr.runner.settings import Settings
from jaxqr.runner.workload import FEW_ROWS, Workload, lane_bytes


class Trace(NamedTuple):
    """The parameters of which every draw is kept."""

    coefficients: Float[AnyArray, "*lanes draws terms"]
    scale: Float[AnyArray, "*lanes draws"]
    roots: tuple[Float[AnyArray, "*lanes draws effects effects"], ...]
    penalty: Float[AnyArray, "*lanes draws"]
    smooth_sds: Float[AnyArray, "*lanes draws smooths"] | None


Carry = tuple[State, Totals]
Draws = tuple[Trace, tuple[Float32[Array, "*draws effects levels"], ...]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SeparateSampler:
    """A `jaxqr.runner.sampler.Sampler`."""

    model: Model

    @property
    def noise_axes(self) -> PyTree:
        return ShortNoise._make((None, 0, None))

    def workload(self, panel: Panel, settings: Settings) -> Workload:
        rows = panel.counts.size
        terms = panel.terms
        factors = panel.factors
        parameters = terms + 2 + sum(each.size**2 for each in factors)
        chunk = chunk_length(rows)
        effects = sum(each.size * each.levels for each in factors)
        working = lane_bytes(rows, terms, sum(each.size for each in factors))
        scatters = any(each.bundle_codes is not None or each.row_codes is not None for each in factors)
        return Workload(
            quantiles=settings.quantiles,
            rows=rows,
            # A call holds its draws twice while it puts the lanes' axes first, and a normal for each coefficient.
            working_bytes=working + chunk * (8 * effects + 24 * parameters),
            chunk=chunk,
            shortest_call=chunk,
            parameters=parameters,
            effects=effects,
            effect_draws=(1, 8000),
            brief=rows <= FEW_ROWS and not scatters and panel.dummies is None,
            draws_ahead=True,
        )

    def start(self, key: PRNGKeyArray, panel: Panel, quantile: Scalar) -> State:
        return start(key, self.model, panel, quantile)

    def draw_ahead(self, chunk: Int[Array, ""], key: PRNGKeyArray, panel: Panel, quantile: Scalar) -> ShortNoise:
        return chunk_noise(key, chunk, self.model, panel, quantile, chunk_length(panel.counts.size))

    def advance(
        self,
        schedule: Schedule,
        key: PRNGKeyArray,
        panel: Panel,
        quantile: Scalar,
        state: State,
        ahead: ShortNoise | None,
    ) -> CallOutput:
        kernel = sweep_kernel(key, self.model, panel, quantile)
        counted = schedule.counted
        noise = ahead or chunk_noise(key, schedule.chunk, self.model, panel, quantile, len(counted))

        def run_sweep(carry: Carry, sweep: UInt32[Array, ""]) -> tuple[Carry, Draws]:
            # The noise is indexed, and not passed as the scan's input, because `vmap` would copy all of an input to
            # bring the sweeps' axis in front of the lanes'.
            state, scores = kernel(carry[0], jax.tree.map(lambda each: each[sweep], noise))
            totals = jax.tree.map(
                lambda old, new: old + (jnp.asarray(counted)[sweep] * new).astype(old.dtype),
                carry[1],
                Totals(scores, state.effects),
            )
            sds = None if panel.wiggly is None else sds_in(state.shrinkage.variances, panel.wiggly)
            trace = Trace(state.coefficients, state.scale, state.roots, state.shrinkage.penalty, sds)
            return (state, totals), (trace, tuple(each.astype(jnp.float32) for each in state.effects))

        # A row's score is single precision from the start. The host adds up the chunks in double.
        zeros = Totals(jnp.zeros(panel.offset.shape, jnp.float32), jax.tree.map(jnp.zeros_like, state.effects))
        # They are made to depend on the lane, or `vmap` would trace the sweep again on finding that they come to.
        zeros = jax.tree.map(lambda each: each * state.scale.astype(each.dtype), zeros)
        (state, totals), (trace, effects) = lax.scan(
            run_sweep, (state, zeros), jnp.arange(len(counted), dtype=jnp.uint32)
        )
        return CallOutput(state, trace, effects, totals)

    def state_axes(self, panel: Panel) -> PyTree:
        return State._make((None, None, panel.effect_axes, None, None))

    def explain_failure(self, quantile: float) -> tuple[str, str]:
        remedy = 'prior="normal" (it is proper, and standardises the columns), a less extreme quantile, or fewer terms'
        return f"A chain at quantile {quantile:g}", remedy
