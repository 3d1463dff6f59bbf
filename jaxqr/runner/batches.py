"""Run one batch of lanes for one leg."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from math import prod
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree, Shaped, UInt32

from jaxqr.errors import InputError
from jaxqr.linalg.xla import Tree, on_accelerator, own_settings
from jaxqr.panel import Panel
from jaxqr.panel.axes import AnyArray
from jaxqr.runner.compiling import Program, is_out_of_memory
from jaxqr.runner.devices import Placement
from jaxqr.runner.hints import Hints
from jaxqr.runner.lanes import Lanes, advance, begin, draw_ahead
from jaxqr.runner.legs import Batch, Leg, LegOutput
from jaxqr.runner.limits import cores
from jaxqr.runner.plan import Plan
from jaxqr.runner.sampler import Sampler, Schedule
from jaxqr.runner.settings import Settings
from jaxqr.support.mentions import mention

TINY_ROWS = 100


class _Resident(NamedTuple):
    """The state that the last leg left on the device."""

    batch: Batch
    sweeps: int
    state: PyTree


class Batches:
    """The compiled programs of a job, with its data on the devices.

    A leg is first started and then read, so that the next can start in between. `states` are all lanes', on the host.
    """

    def __init__(
        self,
        panels: Sequence[Panel],
        seeds: UInt32[np.ndarray, "datasets replicates"],
        sampler: Sampler,
        settings: Settings,
        plan: Plan,
    ) -> None:
        self.seeds = seeds
        self.plan = plan
        self.work = sampler.workload(panels[0], settings)
        self.dtype = settings.dtype
        self.state_axes = sampler.state_axes(panels[0])
        self.placement = Placement(plan.mesh)
        # A cache of a method would hold `self` in a cycle, and with it the arrays until the next full collection.
        self.placed_panel = lru_cache(plan.workers + 1)(partial(_place_panel, self.placement, panels))
        self._with_plan = partial(Batches, panels, seeds, sampler, settings)
        self._smaller: Plan | None = None
        """The plan to go on with, once the device has run out of memory."""
        self._halves: Batches | None = None
        self._resident: _Resident | None = None
        with own_settings(self.dtype == "float64"):
            self.sampler = self.placement.put(jax.tree.map(lambda value: np.asarray(value, self.dtype), sampler))
            self._compile(Hints(tiny=self.work.rows < TINY_ROWS, serial=plan.workers >= cores()))

    def lane_bytes(self) -> int:
        """What a lane takes of its device, by the compiler's own count. Zero if the compiler gives none."""
        memory = self.advance.compiled.memory_analysis()
        if memory is None:
            return 0
        total = memory.temp_size_in_bytes + memory.output_size_in_bytes
        # One data set is held once, however many lanes there are. Several come with their lanes.
        if self.plan.batch[0] > 1:
            total += memory.argument_size_in_bytes
        return total * prod(self.plan.mesh) // prod(self.plan.batch)

    def start(self, leg: Leg, states: PyTree) -> LegOutput | None:
        """Queue a leg's calls. None if the device has run out of memory. Safe to call from several threads."""
        if self._smaller is None:
            try:
                with own_settings(self.dtype == "float64"):
                    return self._queue(leg, states)
            except jax.errors.JaxRuntimeError as error:
                self._smaller = halved_after(error, self.plan)
        return None

    def read(self, leg: Leg, states: PyTree, started: LegOutput | None) -> LegOutput:
        """The output of a leg that has been started, on the host. If it did not fit, it runs again as two halves.

        So does any leg that was started after one that did not fit, since it may have lacked that one's state.
        """
        if started is not None and self._smaller is None:
            try:
                with own_settings(self.dtype == "float64"):
                    return self.placement.fetch(started)
            except jax.errors.JaxRuntimeError as error:
                self._smaller = halved_after(error, self.plan)
        return self._run_halves(leg, states)

    def _compile(self, hints: Hints) -> None:
        plan = self.plan
        lanes = self._lanes(plan.batches()[0])
        schedule = self._placed(Schedule(0, 0, np.zeros(plan.sweeps)))
        self.begin = Program(begin, self.sampler, lanes, hints=hints._replace(use="once"))

        self.draw_ahead = noise = None
        if self.work.draws_ahead and prod(plan.mesh) == 1:
            self.draw_ahead = Program(
                draw_ahead, self.sampler, lanes, schedule.chunk, hints=hints._replace(use="brief")
            )
            noise = jax.tree.map(_without_sharding, self.draw_ahead.out_info)

        blank = jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), self.begin.out_info)
        state = self.placement.put_state(blank, self.state_axes)
        hints = hints._replace(use="brief" if self.work.brief else "long", as_written=self.work.as_written)
        self.advance = Program(advance, self.sampler, lanes, state, schedule, noise, hints=hints)

    def _queue(self, leg: Leg, states: PyTree) -> LegOutput:
        lanes = self._lanes(leg.batch)
        state = self._first_state(leg, lanes, states)
        traces = []
        effects = []
        totals = None
        for call in leg.calls:
            schedule = self._placed(call.schedule)
            noise = self.draw_ahead(self.sampler, lanes, schedule.chunk) if self.draw_ahead else None
            state = self.placement.put_state(state, self.state_axes)
            output = self.advance(self.sampler, lanes, state, schedule, noise)
            state = output.state
            if len(call.trace_sweeps):
                traces.append(self._kept(output.trace, call.trace_sweeps))
            if len(call.effect_sweeps):
                effects.append(self._kept(output.effects, call.effect_sweeps))
            if call.schedule.counted.any():
                totals = output.totals if totals is None else _run_small(_add, totals, output.totals)
        if not on_accelerator():
            jax.block_until_ready(state)  # A worker stands for a core, so it must not start a second leg beside this.
        if self.plan.workers == 1:
            self._resident = _Resident(leg.batch, leg.sweeps.stop, state)
        return LegOutput(state, traces, effects, totals)

    def _first_state(self, leg: Leg, lanes: Lanes, states: PyTree) -> PyTree:
        if leg.sweeps.start == 0:
            return self.begin(self.sampler, lanes)
        resident = self._resident
        if resident and (resident.batch, resident.sweeps) == (leg.batch, leg.sweeps.start):
            return resident.state
        own = np.ix_(*self._padded(leg.batch))
        return jax.tree.map(lambda each: each[own], states)

    def _kept(self, draws: Tree, sweeps: Int[np.ndarray, " kept"]) -> Tree:
        """The draws of these sweeps. An accelerator picks them itself, so that the others are never copied."""
        if len(sweeps) == self.plan.sweeps or not jax.tree.leaves(draws):
            return draws
        if on_accelerator():
            return _run_small(_pick, draws, self.placement.put(sweeps))
        return _pick(self.placement.fetch(draws), sweeps)

    def _run_halves(self, leg: Leg, states: PyTree) -> LegOutput:
        assert self._smaller is not None
        self._resident = None
        halves = self._halves = self._halves or self._with_plan(self._smaller)
        axis = next(at for at, size in enumerate(halves.plan.batch) if size < self.plan.batch[at])
        size = halves.plan.batch[axis]
        whole = leg.batch[axis]
        parts = []
        for first in range(whole.start, whole.stop, size):
            batch = list(leg.batch)
            batch[axis] = slice(first, min(first + size, whole.stop))
            half = leg._replace(batch=tuple(batch))
            parts.append(halves.read(half, states, halves.start(half, states)))
        # A half that was halved again may have more padding than the other.
        kept = tuple(map(slice, halves.plan.batch))
        return jax.tree.map(lambda *each: np.concatenate([part[kept] for part in each], axis), *parts)

    def _padded(self, batch: Batch) -> list[Int[np.ndarray, " _"]]:
        """A batch's positions along each axis. A short one repeats its last, so that one program serves all."""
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
    if not is_out_of_memory(error):
        try:
            raise error
        finally:
            del error  # Its traceback holds this frame, and the cycle would keep the callers' arrays.
    smaller = plan.halved()
    # Several processes would not all run out at once, and must take the same steps.
    if jax.process_count() > 1 or smaller is None:
        raise InputError(
            f"The device ran out of memory. Free some, or use fewer terms or rows, {mention('dtype', 'float32')}, or "
            f"several devices with {mention('shard', 'subjects')}."
        ) from error
    return smaller


def _pick(draws: Tree, sweeps: Int[AnyArray, " kept"]) -> Tree:
    return jax.tree.map(lambda each: each[:, :, :, sweeps], draws)


def _add(totals: Tree, more: Tree) -> Tree:
    return jax.tree.map(lambda old, new: old + new, totals, more)


def _run_small(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    return Program(function, *arguments, hints=Hints(use="once"))(*arguments)


def _place_panel(placement: Placement, panels: Sequence[Panel], positions: tuple[int, ...]) -> Panel:
    def stack(*leaves: Shaped[np.ndarray, "*shape"]) -> Shaped[np.ndarray, " datasets *shape"]:
        return np.stack(leaves) if len(leaves) > 1 else leaves[0][None]

    return placement.put_panel(jax.tree.map(stack, *(panels[position] for position in positions)))


def _without_sharding(info: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(info.shape, info.dtype)
