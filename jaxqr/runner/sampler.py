"""What the runner asks of a model, and what a call returns."""

from typing import Any, NamedTuple, Protocol

from jaxtyping import Array, Float, Float32, Int, PRNGKeyArray, PyTree

from jaxqr.panel import Panel
from jaxqr.panel.axes import AnyArray
from jaxqr.runner.settings import Settings
from jaxqr.runner.workload import Workload


class Totals(NamedTuple):
    """Sums over sweeps of the quantities that are too many to keep."""

    scores: Float[AnyArray, "*lanes depth tiles"] | None
    effects: tuple[Float[AnyArray, "*lanes effects levels"], ...]


class Schedule(NamedTuple):
    """Where a call lies in the run."""

    chunk: Int[AnyArray, ""]
    """The number of the call's first chunk."""
    warmup: Int[AnyArray, ""]
    counted: Float[AnyArray, " sweeps"]
    """One for the sweeps that enter the totals, and zero for the others."""


class CallOutput(NamedTuple):
    """What one call returns. It has a draw for every sweep, of which the runner picks those that are kept."""

    state: PyTree
    """The state after the last sweep."""
    trace: PyTree
    """The model's own tuple of the parameters of which every draw is kept, each (*lanes, draws, ...)."""
    effects: tuple[Float32[AnyArray, "*lanes draws effects levels"], ...]
    totals: Totals


class Sampler(Protocol):
    """What the runner asks of a model. It is a pytree, whose leaves are inputs of the compiled programs.

    A lane's `quantile` is None if its workload lists no quantile levels. A state is any pytree of arrays.
    """

    @property
    def noise_axes(self) -> PyTree:
        """Which parts of `draw_ahead`'s noise differ between the quantile levels, as `vmap` takes it."""

    def workload(self, panel: Panel, settings: Settings) -> Workload: ...

    def start(self, key: PRNGKeyArray, panel: Panel, quantile: Any) -> PyTree: ...

    def draw_ahead(self, chunk: Int[Array, ""], key: PRNGKeyArray, panel: Panel, quantile: Any) -> PyTree:
        """The noise of a chunk that can be drawn before it runs."""

    def advance(
        self, schedule: Schedule, key: PRNGKeyArray, panel: Panel, quantile: Any, state: Any, noise: Any
    ) -> CallOutput:
        """One call's sweeps. Unless it is given the `noise` of `draw_ahead`, it draws that itself."""

    def state_axes(self, panel: Panel) -> PyTree:
        """The axis along which devices share each part of a state, as `Panel.section_axes` gives it for the data."""

    def explain_failure(self, quantile: Any) -> tuple[str, str]:
        """What to call a lane that drew a non-finite value, and what to try.

        A lane that serves all quantile levels is given the first.
        """
