"""Cut the lanes into batches that suit the machine, and refuse a job that cannot fit."""

from itertools import product
from math import ceil, prod
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqr.errors import InputError
from jaxqr.linalg.xla import on_accelerator
from jaxqr.runner import devices, limits
from jaxqr.runner.settings import Settings
from jaxqr.runner.workload import Workload, lane_bytes
from jaxqr.support.mentions import mention

CACHED_ROWS = 8000  # Rows times lanes whose temporaries stay in a core's cache.
SHARING_QUANTILES = 4  # So many stay in one batch to share their noise, even if they overflow the cache.
WORKING_BYTES = 2**31  # For all batches in flight on a CPU.
CALLS_A_LEG = 10  # On an accelerator. A progress bar, a checkpoint and an interrupt all wait for a leg to end.
MOST_EFFECT_VALUES = 2 * 10**7


class Plan(NamedTuple):
    """How a job is cut up."""

    lanes: tuple[int, int, int]
    """The numbers of data sets, replicates and quantile levels."""
    batch: tuple[int, int, int]
    """How many data sets, replicates and quantile levels are in one batch."""
    mesh: tuple[int, int, int]
    """Devices along the replicates, the quantiles and the subjects."""
    sweeps: int
    """The sweeps in one call."""
    workers: int
    """Threads, each running one batch at a time."""
    leg: int = 1
    """The calls in one leg."""

    def batches(self) -> list[tuple[slice, ...]]:
        """The lanes of each batch. The last along an axis may be short."""
        cuts = [
            [slice(first, min(first + size, total)) for first in range(0, total, size)]
            for total, size in zip(self.lanes, self.batch, strict=True)
        ]
        return list(product(*cuts))

    def halved(self) -> "Plan | None":
        """The plan with half the data sets, or else replicates or quantiles, in a batch. None at one lane a device."""
        for axis, (size, multiple) in enumerate(zip(self.batch, (1, *self.mesh[:2]), strict=True)):
            if size > multiple:
                batch: Any = list(self.batch)
                batch[axis] = multiple * ceil(size / multiple / 2)
                return self._replace(batch=tuple(batch))
        return None


def count_sections(rows: int, terms: int, settings: Settings) -> int:
    """Into how many parts to split the subjects: all devices, when asked or when one cannot hold a lane."""
    too_large = lane_bytes(rows, terms, 1) + 8 * rows * (terms + 4) > devices.device_memory() / 2
    return jax.device_count() if settings.shard == "subjects" or (settings.shard == "auto" and too_large) else 1


def make_plan(work: Workload, panels: int, settings: Settings, sections: int) -> Plan:
    """Choose the batches for `panels` data sets of one shape."""
    rows = work.rows
    lanes = (panels, settings.replicates, work.lanes)
    needed = work.working_bytes
    on_cpu = not on_accelerator()
    count = jax.device_count()
    if needed > devices.device_memory() * sections:
        raise InputError(
            f"One chain needs about {_readable(needed)}, and the device has {_readable(devices.device_memory())}. Use "
            f"fewer terms or rows, {mention('dtype', 'float32')}, or several devices with "
            f"{mention('shard', 'subjects')}."
        )
    if on_cpu:
        # XLA hardly divides one batch of short arrays among the cores, so each core runs its own.
        working = min(WORKING_BYTES, limits.host_memory() // 2)
        workers = min(limits.cores(), prod(lanes), max(working // needed, 1)) if count == 1 else 1
        cached = 1 if work.alone else max(CACHED_ROWS // rows, min(lanes[2], SHARING_QUANTILES))
        room = min(cached, working // (workers * needed))
    else:
        workers = 1
        room = devices.device_memory() // (2 * needed)
    mesh = (1, 1, sections) if sections > 1 else _lane_mesh(count, lanes)
    batch = _best_batch(lanes, mesh, max(room, 1) * mesh[0] * mesh[1], workers)
    sweeps = work.chunk * ceil(work.shortest_call / work.chunk)
    plan = Plan(lanes, batch, mesh, sweeps, workers, leg=1 if on_cpu else CALLS_A_LEG)
    return plan._replace(workers=min(workers, len(plan.batches())))


def effect_stride(work: Workload, panels: int, settings: Settings, draws: int) -> int:
    """The n such that every n-th kept draw also keeps the random effects, which are too many to keep always."""
    fewest, most = work.effect_draws
    values = panels * work.lanes * work.effects
    wanted = max(settings.effect_draws or min(most, MOST_EFFECT_VALUES // max(values, 1)), fewest)
    return max(ceil(draws // settings.thin / max(wanted // settings.replicates, 1)), 1)


def check_results_fit(work: Workload, panels: int, settings: Settings) -> None:
    """Refuse, before any work, results that need more than the machine's memory."""
    draws = settings.max_draws
    kept = draws // settings.thin
    per_lane = 8 * kept * work.parameters + 4 * ceil(kept / effect_stride(work, panels, settings, draws)) * work.effects
    per_quantile = settings.replicates * (per_lane + 8 * work.effects) + 8 * work.rows
    # Twice, since they are copied once on their way to the user's units.
    needed = 2 * panels * work.lanes * per_quantile
    thin = settings.thin * ceil(2 * needed / limits.host_memory())
    length = mention("max_draws" if draws > settings.draws else "draws")
    check_host_holds(
        needed,
        f"Keep fewer draws ({mention('thin', thin)}, or lower {length} or {mention('effect_draws')}), "
        "or fit fewer replicates, quantiles or data sets in one call. For many data sets, give fit_many a function "
        "to keep.",
    )


def check_host_holds(needed: int, advice: str) -> None:
    """Refuse results of so many bytes, if they would leave the machine too little."""
    available = limits.host_memory()
    if needed > 0.8 * available:
        raise InputError(
            f"The results would need about {_readable(needed)}, and this machine has {_readable(available)}. {advice}"
        )


def _lane_mesh(count: int, lanes: tuple[int, int, int]) -> tuple[int, int, int]:
    """Split the devices between replicates and quantiles so that fewest lanes are padding."""
    across = min(
        (each for each in range(count, 0, -1) if count % each == 0),
        key=lambda each: ceil(lanes[1] / each) * ceil(lanes[2] / (count // each)),
    )
    return across, count // across, 1


def _best_batch(lanes: tuple[int, int, int], mesh: tuple[int, ...], room: int, workers: int) -> tuple[int, int, int]:
    """The batch of at most `room` lanes with which the busiest worker finishes first."""

    def sizes(total: int, multiple: int) -> list[int]:
        """The sizes that cut `total` into nearly equal parts, rounded up to a multiple of the devices."""
        even = np.unique(-(-total // np.arange(1, total + 1)))
        return sorted({ceil(size / multiple) * multiple for size in even if size <= room})

    def cost(batch: tuple[int, int, int]) -> float:
        batches = prod(ceil(total / size) for total, size in zip(lanes, batch, strict=True))
        # A replicate's noise costs about as much as one of its lanes, and a batch's overhead as two.
        return ceil(batches / workers) * (batch[0] * (batch[1] * (batch[2] + 1) + 1) + 2)

    options = product(sizes(lanes[0], 1), sizes(lanes[1], mesh[0]), sizes(lanes[2], mesh[1]))
    return min((batch for batch in options if prod(batch) <= room), key=cost)


def _readable(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB"
