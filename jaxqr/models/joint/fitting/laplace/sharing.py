"""The blocks, shared out among the processes, and then among each one's devices or cores."""

from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxqr.linalg.xla import on_accelerator, own_settings
from jaxqr.models.joint.fitting.laplace.blocks import PackedTable
from jaxqr.models.joint.quadrature.integral import BlockRows, Integrated, Local, Placing, Subjects, integrate
from jaxqr.models.joint.quadrature.rules import Rule
from jaxqr.runner.calls import call_fused
from jaxqr.runner.compiling import Program
from jaxqr.runner.limits import cores
from jaxqr.runner.threads import in_threads

QUICK_ROWS = 2200
"""See `Caller.is_quick`."""


class OneBlock:
    """A small table, which has nothing to share out. Making it begins to compile the quadrature."""

    def __init__(self, table: PackedTable, local: Local, placing: Placing | None, rule: Rule | None) -> None:
        caller = call_fused._replace(is_quick=len(table.offset) <= QUICK_ROWS)
        self.rows = caller.hold((table.rows, table.subjects))
        self.run = caller.prepare(integrate, local, *self.rows, placing, rule)

    def integrate(self, local: Local, placing: Placing | None, rule: Rule | None) -> Integrated:
        return self.run(local, *self.rows, placing, rule)

    def integrate_block(self, block: int, local: Local, placing: Placing | None, rule: Rule) -> Integrated:
        return self.integrate(local, placing, rule)


class Worker(NamedTuple):
    """One thread's program, and the blocks that stay on its device."""

    program: Program
    blocks: dict[int, tuple[int, BlockRows, Subjects | None]]
    """By their place among the process's: each one's number in the table, and its arrays."""


class SharedBlocks:
    """Making it begins to compile the quadrature, for arguments like these."""

    def __init__(self, table: PackedTable, local: Local, placing: Placing | None, rule: Rule | None) -> None:
        self.table = table
        self.each_has = -(-table.packing.blocks // jax.process_count())
        """Blocks of one process. All exchange arrays of one shape, so the last repeats some."""
        first = jax.process_index() * self.each_has
        devices = jax.local_devices()
        if len(devices) == 1 and not on_accelerator():
            devices = [devices[0]] * cores()  # XLA hardly divides one block among the cores.
        runs = np.array_split(range(self.each_has), min(len(devices), self.each_has))

        self.workers = []
        for run, device in zip(runs, devices, strict=False):
            numbers = {place: (first + place) % table.packing.blocks for place in run.tolist()}
            with own_settings():
                blocks = {
                    place: (each, *jax.device_put(self._rows_of(each), device)) for place, each in numbers.items()
                }
            own_local, own_placing = table.packing.cut((local, placing), 0)
            program = call_fused.program(integrate, own_local, *blocks[run[0]][1:], own_placing, rule)
            self.workers.append(Worker(program, blocks))

    def integrate(self, local: Local, placing: Placing | None, rule: Rule | None) -> Integrated:
        """Of all blocks, in every process. The nodes' shares are too many to keep."""
        packing = self.table.packing
        # One long array each. Thousands of short ones would leave the heap too scattered to be given back.
        shapes = self.workers[0].program.out_info._replace(shares=None)
        found = jax.tree.map(
            lambda each: np.empty((*each.shape[:-1], self.each_has, each.shape[-1]), each.dtype), shapes
        )
        wholes = jax.tree.leaves(found)

        def work(worker: Worker) -> None:
            with own_settings():
                for place, (block, *rows) in worker.blocks.items():
                    own_local, own_placing = packing.cut((local, placing), block)
                    integrated = worker.program(own_local, *rows, own_placing, rule)
                    for whole, part in zip(wholes, jax.tree.leaves(integrated._replace(shares=None)), strict=True):
                        whole[..., place, :] = part

        if len(self.workers) > 1:
            in_threads(work, self.workers)
        else:
            work(self.workers[0])
        if jax.process_count() > 1:
            found = jax.tree.map(lambda each: _from_all_processes(each)[..., : packing.blocks, :], found)
        return jax.tree.map(lambda each: each.reshape(*each.shape[:-2], -1), found)

    def integrate_block(self, block: int, local: Local, placing: Placing | None, rule: Rule) -> Integrated:
        """With its shares. Any process may ask for any block."""
        program, held = self.workers[0]
        device = next(iter(held.values()))[1].y.device
        own_local, own_placing = self.table.packing.cut((local, placing), block)
        with own_settings():
            rows = jax.device_put(self._rows_of(block), device)
            return jax.device_get(program(own_local, *rows, own_placing, rule))

    def _rows_of(self, block: int) -> tuple[BlockRows, Subjects | None]:
        table = self.table
        by_row = table.rows._replace(centre=None, location_range=None)
        rows, subjects = table.packing.cut((by_row, table.subjects), block)
        return rows._replace(centre=table.rows.centre, location_range=table.rows.location_range), subjects


def _from_all_processes(own: np.ndarray) -> np.ndarray:
    """(..., blocks, items)."""
    with own_settings():
        return np.moveaxis(multihost_utils.process_allgather(np.moveaxis(own, -2, 0), tiled=True), 0, -2)
