"""Run one batch of lanes for one call."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from jaxqr.panel import Panel
from jaxqr.runner.devices import Placement
from jaxqr.runner.plan import Plan
from jaxqr.runner.program import CallOutput, Lanes, advance, begin, jitted
from jaxqr.runner.settings import Settings
from jaxqr.sampler.chain import chunk_length
from jaxqr.sampler.state import Model, State

Batch = tuple[slice, ...]


class Batches:
    """The compiled programs of a job, with its data on the devices."""

    def __init__(
        self, panels: Sequence[Panel], seeds: np.ndarray, model: Model, settings: Settings, plan: Plan
    ) -> None:
        self.panels, self.seeds, self.plan = panels, seeds, plan
        self.quantiles, self.dtype = np.array(settings.quantiles, settings.dtype), settings.dtype
        self.placement = Placement(plan.mesh)
        self.placed_panel: Callable[[tuple[int, ...]], Panel] = lru_cache(plan.workers + 1)(self._place_panel)
        compiler = partial(jitted, platform=jax.default_backend(), tiny=panels[0].counts.size < 100)
        with jax.enable_x64(self.dtype == "float64"):
            self.model = self.placement.put(jax.tree.map(lambda value: np.asarray(value, self.dtype), model))
            lanes = self._lanes(plan.batches()[0])
            self.begin = compiler(begin).lower(self.model, lanes).compile()
            state = self.placement.fetch(self.begin(self.model, lanes))
            inputs = self._inputs(lanes, state, 0, np.zeros(plan.sweeps))
            self.advance = compiler(advance).lower(*inputs).compile()

    def run(self, batch: Batch, states: State, first: int, counted: np.ndarray) -> CallOutput:
        """Advance the batch from sweep `first`. Safe to call from several threads."""
        with jax.enable_x64(self.dtype == "float64"):
            lanes = self._lanes(batch)
            if first == 0:
                state = self.placement.fetch(self.begin(self.model, lanes))
            else:
                state = jax.tree.map(lambda each: each[np.ix_(*self._padded(batch))], states)
            return self.placement.fetch(self.advance(*self._inputs(lanes, state, first, counted)))

    def _padded(self, batch: Batch) -> list[np.ndarray]:
        """A short batch repeats its last lanes, so that one program serves all."""
        sizes = zip(batch, self.plan.batch, strict=True)
        return [np.minimum(cut.start + np.arange(size), cut.stop - 1) for cut, size in sizes]

    def _lanes(self, batch: Batch) -> Lanes:
        panels, replicates, levels = self._padded(batch)
        seeds = self.seeds[np.ix_(panels, replicates)]
        return self.placement.put_lanes(self.placed_panel(tuple(panels)), seeds, self.quantiles[levels])

    def _place_panel(self, positions: tuple[int, ...]) -> Panel:
        def stack(*leaves: np.ndarray) -> np.ndarray:
            return np.stack(leaves) if len(leaves) > 1 else leaves[0][None]

        return self.placement.put_panel(jax.tree.map(stack, *(self.panels[position] for position in positions)))

    def _inputs(self, lanes: Lanes, state: State, first: int, counted: np.ndarray) -> tuple[Any, ...]:
        chunk = np.int32(first // chunk_length(self.panels[0].counts.size))
        schedule = self.placement.put((chunk, counted.astype(self.dtype)))
        return self.model, lanes, self.placement.put_state(state, self.panels[0]), *schedule
