"""What a batch is asked to do before the host next reads it, and what the host then reads."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int, PyTree

from jaxqr.runner.sampler import Schedule, Totals

Batch = tuple[slice, ...]
"""A batch's data sets, replicates and quantile levels."""


class Call(NamedTuple):
    """One call of the sampler, and which of its sweeps are kept."""

    schedule: Schedule
    trace_sweeps: Int[np.ndarray, " kept"]
    effect_sweeps: Int[np.ndarray, " fewer"]
    """Both are counted from the call's first sweep."""


class Leg(NamedTuple):
    """Some consecutive calls of one batch."""

    batch: Batch
    sweeps: range
    calls: list[Call]


class LegOutput(NamedTuple):
    """All that leaves the device after a leg. Every array leads with the batch's lanes."""

    state: PyTree
    """The state after the last sweep."""
    traces: list[PyTree]
    effects: list[PyTree]
    """Both hold the kept draws of each call that has any."""
    totals: Totals | None
    """The sums over the leg's sweeps. None during warm-up."""
