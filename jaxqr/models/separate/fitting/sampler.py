"""The paper's model's chain, as the runner sees it. Each quantile level has a lane of its own."""

from dataclasses import dataclass
from typing import Any, NamedTuple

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
from jaxqr.support.mentions import mention


class Trace(NamedTuple):
    """The parameters of which every draw is kept."""

    coefficients: Float[AnyArray, "*lanes draws terms"]
    scale: Float[AnyArray, "*lanes draws"]
    roots: tuple[Float[AnyArray, "*lanes draws effects effects"], ...]
    penalty: Float[AnyArray, "*lanes draws"]
    smooth_sds: Float[AnyArray, "*lanes draws smooths"] | None


class Carry(NamedTuple):
    """What one sweep hands to the next."""

    state: State
    totals: Totals


class Draw(NamedTuple):
    """What is kept of one sweep."""

    trace: Trace
    effects: tuple[Float32[Array, "*draws effects levels"], ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SeparateSampler:
    """The paper's model's `Sampler`. `jaxqr.runner.sampler` says what each member is for."""

    model: Model

    @property
    def noise_axes(self) -> PyTree:
        axes: dict[str, Any] = {"key": None, "coefficients": 0, "steps": None}
        return ShortNoise(**axes)

    def workload(self, panel: Panel, settings: Settings) -> Workload:
        rows = panel.counts.size
        terms = panel.terms
        factors = panel.factors
        parameters = terms + 2 + sum(each.size**2 for each in factors)  # The two are sigma and lambda^2.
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

        def run_sweep(carry: Carry, sweep: UInt32[Array, ""]) -> tuple[Carry, Draw]:
            # The noise is indexed, and not passed as the scan's input, because `vmap` would copy all of an input to
            # bring the sweeps' axis in front of the lanes'.
            own_noise = jax.tree.map(lambda each: each[sweep], noise)
            state, scores = kernel(carry.state, own_noise)

            def add_if_counted(total: Array, value: Array) -> Array:
                return total + (jnp.asarray(counted)[sweep] * value).astype(total.dtype)

            totals = jax.tree.map(add_if_counted, carry.totals, Totals(scores, state.effects))
            smooth_sds = None if panel.wiggly is None else sds_in(state.shrinkage.variances, panel.wiggly)
            trace = Trace(state.coefficients, state.scale, state.roots, state.shrinkage.penalty, smooth_sds)
            effects = tuple(each.astype(jnp.float32) for each in state.effects)
            return Carry(state, totals), Draw(trace, effects)

        # A row's score is single precision from the start. The host adds up the chunks in double.
        zeros = Totals(jnp.zeros(panel.offset.shape, jnp.float32), jax.tree.map(jnp.zeros_like, state.effects))
        # The totals come to differ by lane. Unless the zeros do too, `vmap` finds that out and traces the sweep again.
        zeros = jax.tree.map(lambda each: each * state.scale.astype(each.dtype), zeros)
        sweeps = jnp.arange(len(counted), dtype=jnp.uint32)
        last, draws = lax.scan(run_sweep, Carry(state, zeros), sweeps)
        return CallOutput(last.state, draws.trace, draws.effects, last.totals)

    def state_axes(self, panel: Panel) -> PyTree:
        axes: dict[str, Any] = dict.fromkeys(State._fields)
        axes["effects"] = panel.effect_axes
        return State(**axes)

    def explain_failure(self, quantile: float) -> tuple[str, str]:
        remedy = (
            f"{mention('prior', 'normal')} (it is proper, and standardises the columns), a less extreme quantile, or "
            "fewer terms"
        )
        return f"A chain at quantile {quantile:g}", remedy
