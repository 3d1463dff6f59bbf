"""All that a run has produced so far, on the host. Arrays lead with (data sets, replicates, quantile levels)."""

from dataclasses import dataclass
from math import ceil

import jax
import numpy as np
from jaxtyping import Float, Float32, Int, PyTree

from jaxqr.runner.legs import Batch, Call, Leg, LegOutput
from jaxqr.runner.sampler import CallOutput, Schedule, Totals
from jaxqr.runner.settings import Length

Draws = Float[np.ndarray, "datasets replicates quantiles draws ..."]
ByLane = Int[np.ndarray, "datasets replicates quantiles"]


@jax.tree_util.register_dataclass
@dataclass
class Results:
    """The kept draws, and where each lane stands. It is a pytree, so that a checkpoint is its leaves."""

    swept: ByLane
    """How many sweeps have been recorded."""
    overflowed: ByLane
    """Within how many sweeps the lane drew a non-finite value. Zero if it has not."""
    warmup: int
    draws: int
    """The sweeps after warm-up that there is room for."""
    thin: int
    stride: int
    """The random effects are kept at every `stride`-th kept draw."""
    state: PyTree
    trace: PyTree
    effects: tuple[Float32[np.ndarray, "*lanes draws effects levels"], ...]
    totals: Totals
    """The sums over the sweeps and the replicates, whose axis is gone."""

    @classmethod
    def blank(cls, shapes: CallOutput, lanes: tuple[int, int, int], thin: int) -> "Results":
        """Results with room for no draws yet. `shapes` holds the shapes and dtypes of one call's output."""
        datasets, _, quantiles = lanes

        def no_draws(each: jax.ShapeDtypeStruct) -> Draws:
            return np.zeros((*lanes, 0, *each.shape[4:]), each.dtype)

        return cls(
            swept=np.zeros(lanes, int),
            overflowed=np.zeros(lanes, int),
            warmup=0,
            draws=0,
            thin=thin,
            stride=1,
            state=jax.tree.map(lambda each: np.zeros((*lanes, *each.shape[3:]), each.dtype), shapes.state),
            trace=jax.tree.map(no_draws, shapes.trace),
            effects=jax.tree.map(no_draws, shapes.effects),
            totals=jax.tree.map(lambda each: np.zeros((datasets, quantiles, *each.shape[3:])), shapes.totals),
        )

    @property
    def sound(self) -> list[int]:
        """The data sets of which no lane has overflowed."""
        return np.flatnonzero(~self.overflowed.any(axis=(1, 2))).tolist()

    def make_room(self, length: Length, stride: int) -> None:
        """Grow to `length`, and thin the effects to about `stride`. A longer warm-up discards all draws so far."""
        if length.warmup > self.warmup:
            self.trace, self.effects = jax.tree.map(lambda each: each[:, :, :, :0], (self.trace, self.effects))
            self.totals = jax.tree.map(np.zeros_like, self.totals)
            self.warmup = length.warmup
            self.stride = 1

        # The new stride is a multiple of the old, so that the effects already kept can be thinned to it.
        coarser = max(stride // self.stride, 1)
        self.stride *= coarser
        self.draws = length.draws
        kept = self.draws // self.thin
        self.trace = jax.tree.map(lambda each: _grown(each, kept), self.trace)
        self.effects = tuple(_grown(each[:, :, :, ::coarser], ceil(kept / self.stride)) for each in self.effects)

    def call_of(self, sweeps: range, chunk: int) -> Call:
        """The call that runs these sweeps, of which `chunk` draw their noise together."""
        after_warmup = np.array(sweeps) - self.warmup
        is_counted = (after_warmup >= 0) & (after_warmup < self.draws)
        schedule = Schedule(sweeps.start // chunk, self.warmup, is_counted)
        return Call(schedule, self._kept_among(sweeps, 1), self._kept_among(sweeps, self.stride))

    def record(self, leg: Leg, output: LegOutput) -> None:
        """Store a leg's output, leaving out the lanes that were padding."""
        batch = leg.batch
        real = tuple(slice(cut.stop - cut.start) for cut in batch)
        output = jax.tree.map(lambda each: each[real], output)

        jax.tree.map(lambda stored, new: np.copyto(stored[batch], new), self.state, output.state)
        _store(self.trace, batch, output.traces, self._kept_before(leg.sweeps.start, 1))
        _store(self.effects, batch, output.effects, self._kept_before(leg.sweeps.start, self.stride))
        if output.totals is not None:
            for stored, new in zip(jax.tree.leaves(self.totals), jax.tree.leaves(output.totals), strict=True):
                with np.errstate(invalid="ignore"):  # A lane that has overflowed is noted below.
                    stored[batch[0], batch[2]] += new.sum(axis=1, dtype=np.float64)

        overflowed = self.overflowed[batch]
        for values in jax.tree.leaves((output.state, output.traces)):
            is_finite = np.isfinite(values).all(axis=tuple(range(3, values.ndim)))
            overflowed[~is_finite & (overflowed == 0)] = leg.sweeps.stop
        self.swept[batch] = leg.sweeps.stop

    def _kept_sweeps(self, stride: int) -> range:
        """The sweeps of every `stride`-th kept draw."""
        return range(self.warmup + self.thin - 1, self.warmup + self.draws, self.thin * stride)

    def _kept_before(self, sweep: int, stride: int) -> int:
        kept = self._kept_sweeps(stride)
        return len(range(kept.start, min(sweep, kept.stop), kept.step))

    def _kept_among(self, sweeps: range, stride: int) -> Int[np.ndarray, " kept"]:
        own = slice(self._kept_before(sweeps.start, stride), self._kept_before(sweeps.stop, stride))
        return np.array(self._kept_sweeps(stride)[own], np.int32) - sweeps.start


def _grown(values: Draws, draws: int) -> Draws:
    larger = np.zeros((*values.shape[:3], draws, *values.shape[4:]), values.dtype)
    larger[:, :, :, : values.shape[3]] = values
    return larger


def _store(stored: PyTree, batch: Batch, parts: list[PyTree], first: int) -> None:
    """Write the parts' draws one after another, from the stored draw `first` on."""
    for whole, *own_parts in zip(jax.tree.leaves(stored), *map(jax.tree.leaves, parts), strict=True):
        place = first
        for part in own_parts:
            whole[batch][:, :, :, place : place + part.shape[3]] = part
            place += part.shape[3]
