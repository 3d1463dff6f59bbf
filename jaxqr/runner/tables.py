"""Do the work that each table needs alone, outside a chain, for many tables side by side."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from math import ceil
from typing import TypeVar

import jax

from jaxqr.linalg.xla import on_accelerator
from jaxqr.runner import devices, limits
from jaxqr.runner.blas import one_blas_thread
from jaxqr.runner.calls import QUICK_ROWS
from jaxqr.runner.lockstep import in_lockstep
from jaxqr.runner.stacking import Stacker
from jaxqr.runner.threads import in_threads, is_one_of_many

Item = TypeVar("Item")
Result = TypeVar("Result")

SMALL_ROWS = 16_000
"""A larger table fills the cores or the device by itself."""
BYTES_A_ROW = 12_000
"""Of the second stage at one quantile, which is the largest program: a dozen arrays of 250 draws."""
LARGEST_GROUP = 256
"""Of tables in lockstep on an accelerator. Each table has a thread."""
GROUP_ON_A_CPU = 16
"""Enough to share the cost of a call. Fewer tables are not worth compiling for."""


def for_each_table(
    function: Callable[[Item], Result], tables: Sequence[Item], *, rows: int, quantiles: int
) -> list[Result]:
    """Each table's result. `rows` are those of the largest.

    The tables go in groups, each in lockstep. A CPU gives a group to each core.
    """

    def as_one_of_many(table: Item) -> Result:
        token = is_one_of_many.set(True)
        try:
            return function(table)
        finally:
            is_one_of_many.reset(token)

    def of_group(size: int, group: Sequence[Item]) -> list[Result]:
        return in_lockstep(as_one_of_many, group, Stacker(size))

    workers = 1 if on_accelerator() else limits.cores()
    # Several processes exchange their parts of each table, and must do so in one order.
    if len(tables) < max(workers, 2) or rows > SMALL_ROWS or jax.process_count() > 1:
        return [function(table) for table in tables]
    room = max(devices.device_memory() // (4 * BYTES_A_ROW * rows), 1)

    if on_accelerator():
        groups = _cut(tables, min(max(room // quantiles, 1), LARGEST_GROUP), workers)
        with one_blas_thread():  # In the caller's thread, where an interrupt ends a group at once.
            return list(chain(*(of_group(len(groups[0]), group) for group in groups)))
    # An interrupt waits for the groups that have begun, so larger tables, which gain little, go singly.
    if len(tables) < GROUP_ON_A_CPU or rows > QUICK_ROWS:
        return in_threads(as_one_of_many, tables, room)
    groups = _cut(tables, GROUP_ON_A_CPU, workers)
    return list(chain(*in_threads(partial(of_group, GROUP_ON_A_CPU), groups, room)))


def _cut(tables: Sequence[Item], largest: int, workers: int) -> list[Sequence[Item]]:
    """Groups of about one size, the same number for each worker."""
    size = ceil(len(tables) / (workers * ceil(len(tables) / (workers * largest))))
    return [tables[first : first + size] for first in range(0, len(tables), size)]
