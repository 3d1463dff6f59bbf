"""Run one batch of lanes for one call."""

import threading
from collections.abc import Sequence
from functools import lru_cache, partial
from math import prod

import jax
import numpy as np
from jaxtyping import Int, PyTree, Shaped, UInt32

from jaxqr.errors import InputError
from jaxqr.linalg.xla import own_settings
from jaxqr.panel import Panel
from jaxqr.runner.compiling import Hints, Program
from jaxqr.runner.devices import Placement
from jaxqr.runner.limits import cores
from jaxqr.runner.plan import Plan
from jaxqr.runner.program import Lanes, advance, begin, draw_ahead
from jaxqr.runner.sampler import CallOutput, Sampler, Schedule
from jaxqr.runner.settings import Settings

Batch = tuple[slice, ...]
"""Its data sets, replicates and quantile levels."""


class Batches:
    """The compiled programs of a job, with its data on the devices."""

    def __init__(
        self,
        panels: Sequence[Panel],
        seeds: UInt32[np.ndarray, "datasets replicates"],
        sampler: Sampler,
        settings: Settings,
        plan: Plan,
    ) -> None:
        self.panels = panels
        self.seeds = seeds
        self.plan = plan
        self.work = sampler.workload(panels[0], settings)
        self.dtype = settings.dtype
        self.state_axes = sampler.state_axes(panels[0])
        self.placement = Placement(plan.mesh)
        # A cache of a method would hold `self` in a cycle, and with it the arrays until the next full collection.
        self.placed_panel = lru_cache(plan.workers + 1)(partial(_place_panel, self.placement, panels))
        self._with_plan = partial(Batches, panels, seeds, sampler, settings)
        self._halves: Batches | None = None
        self._halving = threading.Lock()
        hints = Hints(panels[0].counts.size < 100, "brief", serial=plan.workers >= cores())
        with own_settings(self.dtype == "float64"):
            self.sampler = self.placement.put(jax.tree.map(lambda value: np.asarray(value, self.dtype), sampler))
            lanes = self._lanes(plan.batches()[0])
            schedule = self._placed(Schedule(0, 0, np.zeros(plan.sweeps)))
            self.begin = Program(begin, self.sampler, lanes, hints=hints._replace(use="once"))
            apart = self.work.draws_ahead and prod(plan.mesh) == 1
            self.draw_ahead = Program(draw_ahead, self.sampler, lanes, schedule.chunk, hints=hints) if apart else None
            blank = jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), self.begin.out_info)
            noise = self.draw_ahead and jax.tree.map(_without_sharding, self.draw_ahead.out_info)
            state = self.placement.put_state(blank, self.state_axes)
            hints = hints if self.work.brief else hints._replace(use="long")
            self.advance = Program(
                advance,
                self.sampler,
                lanes,
                state,
                schedule,
                noise,
                hints=hints._replace(as_written=self.work.as_written),
            )

    def lane_bytes(self) -> int:
        """What a lane takes of its device, by the compiler's own count. Zero if the compiler gives none."""
        memory = self.advance.compiled.memory_analysis()
        if memory is None:
            return 0
        # One data set is held once, however many lanes there are. Several come with their lanes.
        total = memory.temp_size_in_bytes + memory.output_size_in_bytes
        total += memory.argument_size_in_bytes if self.plan.batch[0] > 1 else 0
        return total * prod(self.plan.mesh) // prod(self.plan.batch)

    def run(self, batch: Batch, states: PyTree, schedule: Schedule) -> CallOutput:
        """Advance the batch by one call, given the `states` of all lanes. Safe to call from several threads.

        Once the device has run out of memory, each batch runs as two halves.
        """
        if self._halves is None:
            try:
                return self._run_whole(batch, states, schedule)
            except jax.errors.JaxRuntimeError as error:
                smaller = halved_after(error, self.plan)
            with self._halving:
                self._halves = self._halves or self._with_plan(smaller)
        axis = next(at for at, size in enumerate(self._halves.plan.batch) if size < self.plan.batch[at])
        size = self._halves.plan.batch[axis]
        parts = []
        for start in range(batch[axis].start, batch[axis].stop, size):
            part = (*batch[:axis], slice(start, min(start + size, batch[axis].stop)), *batch[axis + 1 :])
            parts.append(self._halves.run(part, states, schedule))
        # A half that was halved again may have more padding than the other.
        kept = tuple(map(slice, self._halves.plan.batch))
        return jax.tree.map(lambda *each: np.concatenate([part[kept] for part in each], axis), *parts)

    def _run_whole(self, batch: Batch, states: PyTree, schedule: Schedule) -> CallOutput:
        with own_settings(self.dtype == "float64"):
            lanes = self._lanes(batch)
            placed = self._placed(schedule)
            if schedule.chunk == 0:
                state = self.placement.fetch(self.begin(self.sampler, lanes))
            else:
                state = jax.tree.map(lambda each: each[np.ix_(*self._padded(batch))], states)
            noise = self.draw_ahead and self.draw_ahead(self.sampler, lanes, placed.chunk)
            state = self.placement.put_state(state, self.state_axes)
            return self.placement.fetch(self.advance(self.sampler, lanes, state, placed, noise))

    def _padded(self, batch: Batch) -> list[Int[np.ndarray, " _"]]:
        """Its positions along each axis. A short batch repeats its last ones, so that one program serves all."""
        sizes = zip(batch, self.plan.batch, strict=True)
        return [np.minimum(cut.start + np.arange(size), cut.stop - 1) for cut, size in sizes]

    def _lanes(self, batch: Batch) -> Lanes:
        panels, replicates, places = self._padded(batch)
        seeds = self.seeds[np.ix_(panels, replicates)]
        quantiles = np.array(self.work.quantiles, self.dtype)[places] if self.work.quantiles else None
        return self.placement.put_lanes(self.placed_panel(tuple(panels)), seeds, quantiles)

    def _placed(self, schedule: Schedule) -> Schedule:
        chunk, warmup, counted = schedule
        return self.placement.put(Schedule(np.int32(chunk), np.int32(warmup), counted.astype(self.dtype)))


def halved_after(error: jax.errors.JaxRuntimeError, plan: Plan) -> Plan:
    """The plan to try next if the device ran out of memory. Any other error is raised again."""
    if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
        try:
            raise error
        finally:
            del error  # Its traceback holds this frame, and the cycle would keep the callers' arrays.
    # Several processes would not all run out at once, and must take the same steps.
    if jax.process_count() > 1 or (smaller := plan.halved()) is None:
        raise InputError(
            'The device ran out of memory. Free some, or use fewer terms or rows, dtype="float32", or several devices '
            'with shard="subjects".'
        ) from error
    return smaller


def _place_panel(placement: Placement, panels: Sequence[Panel], positions: tuple[int, ...]) -> Panel:
    def stack(*leaves: Shaped[np.ndarray, "*shape"]) -> Shaped[np.ndarray, " datasets *shape"]:
        return np.stack(leaves) if len(leaves) > 1 else leaves[0][None]

    return placement.put_panel(jax.tree.map(stack, *(panels[position] for position in positions)))


def _without_sharding(info: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(info.shape, info.dtype)
