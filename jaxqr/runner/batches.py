"""Run one batch of lanes for one call."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import jax
import numpy as np
from jaxtyping import Array, Float, Int, Real, Shaped, UInt32

from jaxqr.joint.state import JointModel
from jaxqr.panel import Panel
from jaxqr.runner.chains import AnyModel, AnyState, CallOutput
from jaxqr.runner.devices import Placement
from jaxqr.runner.plan import Plan
from jaxqr.runner.program import Lanes, advance, begin, jitted
from jaxqr.runner.settings import Settings
from jaxqr.runner.workload import Workload

Batch = tuple[slice, ...]
"""Its data sets, replicates and quantile levels."""


class Batches:
    """The compiled programs of a job, with its data on the devices."""

    def __init__(
        self,
        panels: Sequence[Panel],
        seeds: UInt32[np.ndarray, "datasets replicates"],
        model: AnyModel,
        settings: Settings,
        plan: Plan,
    ) -> None:
        self.panels, self.seeds, self.plan = panels, seeds, plan
        self.work = Workload.of(model, panels[0], settings)
        self.quantiles, self.dtype = np.array(self.work.quantiles, settings.dtype), settings.dtype
        self.placement = Placement(plan.mesh)
        self.placed_panel: Callable[[tuple[int, ...]], Panel] = lru_cache(plan.workers + 1)(self._place_panel)
        tiny, wide = panels[0].counts.size < 100, isinstance(model, JointModel)
        compiler = partial(jitted, platform=jax.default_backend(), tiny=tiny, wide=wide)
        with jax.enable_x64(self.dtype == "float64"):
            self.model = self.placement.put(jax.tree.map(lambda value: np.asarray(value, self.dtype), model))
            lanes = self._lanes(plan.batches()[0])
            self.begin = compiler(begin).lower(self.model, lanes).compile()
            blank = jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), self.begin.out_info)
            inputs = self._inputs(lanes, blank, 0, np.zeros(plan.sweeps))
            self.advance = compiler(advance).lower(*inputs).compile()

    def run(self, batch: Batch, states: AnyState, first: int, counted: Real[np.ndarray, " sweeps"]) -> CallOutput:
        """Advance the batch from sweep `first`, given the `states` of all lanes. Safe to call from several threads."""
        with jax.enable_x64(self.dtype == "float64"):
            lanes = self._lanes(batch)
            if first == 0:
                state = self.placement.fetch(self.begin(self.model, lanes))
            else:
                state = jax.tree.map(lambda each: each[np.ix_(*self._padded(batch))], states)
            return self.placement.fetch(self.advance(*self._inputs(lanes, state, first, counted)))

    def _padded(self, batch: Batch) -> list[Int[np.ndarray, " _"]]:
        """Its positions along each axis. A short batch repeats its last ones, so that one program serves all."""
        sizes = zip(batch, self.plan.batch, strict=True)
        return [np.minimum(cut.start + np.arange(size), cut.stop - 1) for cut, size in sizes]

    def _lanes(self, batch: Batch) -> Lanes:
        panels, replicates, levels = self._padded(batch)
        seeds = self.seeds[np.ix_(panels, replicates)]
        return self.placement.put_lanes(self.placed_panel(tuple(panels)), seeds, self.quantiles[levels])

    def _place_panel(self, positions: tuple[int, ...]) -> Panel:
        def stack(*leaves: Shaped[np.ndarray, "*shape"]) -> Shaped[np.ndarray, " datasets *shape"]:
            return np.stack(leaves) if len(leaves) > 1 else leaves[0][None]

        return self.placement.put_panel(jax.tree.map(stack, *(self.panels[position] for position in positions)))

    def _inputs(
        self, lanes: Lanes, state: AnyState, first: int, counted: Real[np.ndarray, " sweeps"]
    ) -> tuple[AnyModel, Lanes, AnyState, Int[Array, ""], Float[Array, " sweeps"]]:
        """The arguments of `advance`, on the devices."""
        chunk = np.int32(first // self.work.chunk)
        first_chunk, placed = self.placement.put((chunk, counted.astype(self.dtype)))
        return self.model, lanes, self.placement.put_state(state, self.panels[0]), first_chunk, placed
