"""The joint model's first stage, as the runner sees it. One lane serves all quantile levels, and is given none."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxqr.models.joint.chain import WINDOW, Chain, run_sweeps, start_chain
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.distribution import KNOTS, Shape
from jaxqr.models.joint.guide import Guide
from jaxqr.models.joint.parameters import SIZE_SDS, JointModel, JointParameters, count_predictors, owners
from jaxqr.models.joint.steps.hamiltonian import Outcome, Path
from jaxqr.models.joint.steps.tuning import Tuning
from jaxqr.panel import Panel
from jaxqr.panel.axes import AnyArray
from jaxqr.runner.sampler import CallOutput, Schedule, Totals
from jaxqr.runner.settings import Settings
from jaxqr.runner.workload import Workload

USUAL_EFFECT_VALUES = 2 * 10**6
"""The second stage averages over the effects' draws. More than the shortest default run has are kept up to this."""
SMALL_ROWS = 2**12
MIDDLING_ROWS = 2**16
"""The larger a panel, the fewer sweeps a call needs to be worth its overhead."""


class JointTrace(NamedTuple):
    """The parameters of which every draw is kept."""

    coefficients: Float[AnyArray, "*lanes draws terms"]
    shape: Shape
    roots: tuple[Float[AnyArray, "*lanes draws effects effects"], ...]
    gradients: Float[AnyArray, "*lanes draws terms"]
    smooth_sds: Float[AnyArray, "*lanes draws 1+predictors smooths"] | None
    paths: Path


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JointSampler:
    """A `jaxqr.runner.sampler.Sampler`. Each sweep draws its own noise."""

    model: JointModel

    @property
    def noise_axes(self) -> None:
        return None

    def workload(self, panel: Panel, settings: Settings) -> Workload:
        rows = panel.counts.size
        terms = panel.terms
        shaping = len(self.model.shaping) if self.model.shaping else terms
        in_shape = count_predictors(panel) * shaping + SIZE_SDS.size + len(KNOTS)
        in_roots = sum(each.size**2 for each in panel.factors) + 1  # The last is the spread effects' SD.
        parameters = terms + in_shape + in_roots
        in_curves = len(settings.quantiles) * (terms + 1)
        spreads = max((each.levels for each in panel.factors), default=0)
        effects = sum(each.size * each.levels for each in panel.factors) + spreads
        usual_effect_draws = min(max(USUAL_EFFECT_VALUES // max(effects, 1), 2000), 8000)
        return Workload(
            quantiles=(),
            rows=rows,
            working_bytes=4 * rows * (100 + 2 * parameters),  # Tuning holds each row's derivatives.
            chunk=WINDOW,
            shortest_call=_shortest_call(rows),
            parameters=parameters + terms + in_curves,  # The further terms are the gradient's.
            effects=effects,
            effect_draws=(200, usual_effect_draws),
            brief=rows <= SMALL_ROWS,
            alone=True,  # In a batch, each path waits for the longest.
            as_written=True,
        )

    def start(self, key: PRNGKeyArray, panel: Panel, quantile: None) -> Chain:
        return start_chain(key, Target.of(self.model, panel))

    def draw_ahead(self, chunk: Int[Array, ""], key: PRNGKeyArray, panel: Panel, quantile: None) -> None:
        return None

    def advance(
        self, schedule: Schedule, key: PRNGKeyArray, panel: Panel, quantile: None, state: Chain, noise: None
    ) -> CallOutput:
        def keep(drawn: JointParameters, outcome: Outcome) -> tuple[JointTrace, tuple[Array, ...]]:
            trace = JointTrace(
                coefficients=drawn.coefficients,
                shape=drawn.shape,
                roots=drawn.roots,
                gradients=outcome.gradient,
                smooth_sds=drawn.smooth_sds,
                paths=outcome.path,
            )
            return trace, tuple(each.astype(jnp.float32) for each in drawn.effects)

        chunk, warmup, counted = schedule
        numbers = chunk * WINDOW + jnp.arange(len(counted), dtype=jnp.int32)
        state, (trace, effects) = run_sweeps(key, numbers, warmup, state, Target.of(self.model, panel), keep)
        totals = tuple(jnp.sum(counted.astype(jnp.float32)[:, None, None] * each, axis=0) for each in effects)
        return CallOutput(state, trace, effects, Totals(None, totals))

    def state_axes(self, panel: Panel) -> PyTree:
        """The axis of each array of a chain that runs over tiles or levels, or None if it has no such axis."""
        none: Any = None
        last: Any = -1
        effects: Any = tuple(panel.effect_axes[at] for at in owners(panel))
        guides = tuple(Guide(links=last, curvature=each, slope=each) for each in effects)
        parameters = JointParameters(coefficients=none, shape=none, effects=effects, roots=none)
        tuning = Tuning(guides=guides, information=none, whitening=none, restraint=none)
        return Chain(parameters=parameters, tuning=tuning, log_step=none)

    def explain_failure(self, quantile: float) -> tuple[str, str]:
        return "A joint chain", "fewer terms or random effects"


def _shortest_call(rows: int) -> int:
    if rows <= SMALL_ROWS:
        return 100
    return 25 if rows <= MIDDLING_ROWS else WINDOW
