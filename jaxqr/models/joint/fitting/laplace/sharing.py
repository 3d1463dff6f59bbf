"""The blocks, shared out among the processes, and then among each one's devices or cores."""

from math import ceil
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxqr.linalg.xla import on_accelerator, own_settings
from jaxqr.models.joint.fitting.laplace.blocks import PackedTable
from jaxqr.models.joint.quadrature.integral import BlockRows, Integrated, Local, Placing, Subjects, integrate
from jaxqr.models.joint.quadrature.rules import Rule
from jaxqr.runner.calls import QUICK_ROWS, call_fused
from jaxqr.runner.compiling import Program
from jaxqr.runner.limits import cores
from jaxqr.runner.threads import in_threads


class OneBlock:
    """A small table, which has nothing to share out. Making it begins to compile the quadrature."""

    def __init__(self, table: PackedTable, local: Local, placing: Placing | None, rule: Rule | None) -> None:
        caller = call_fused._replace(is_quick=len(table.offset) <= QUICK_ROWS)
        self.rows = caller.hold((table.rows, table.subjects))
        self.run = caller.prepare(integrate, local, *self.rows, placing, rule)

    def integrate_each(self, points: list[Local], placing: Placing | None, rule: Rule | None) -> list[Integrated]:
        return self.run.each([(local, *self.rows, placing, rule) for local in points])

    def integrate_block(self, block: int, local: Local, placing: Placing | None, rule: Rule) -> Integrated:
        return self.run(local, *self.rows, placing, rule)


class HeldBlock(NamedTuple):
    """A block whose arrays stay on a device."""

    number: int
    """Its number in the table."""
    rows: BlockRows
    subjects: Subjects | None


class Worker(NamedTuple):
    """One thread's program, and its blocks."""

    program: Program
    device: jax.Device
    blocks: dict[int, HeldBlock]
    """The blocks, by their place among the process's."""


class SharedBlocks:
    """A table of several blocks. Making it begins to compile the quadrature, for arguments like these."""

    def __init__(self, table: PackedTable, local: Local, placing: Placing | None, rule: Rule | None) -> None:
        self.table = table
        self.each_has = ceil(table.packing.blocks / jax.process_count())
        """How many blocks each process has. All exchange arrays of one shape, so the last repeats some."""
        first = jax.process_index() * self.each_has
        devices = jax.local_devices()
        if len(devices) == 1 and not on_accelerator():
            devices = [devices[0]] * cores()  # XLA hardly divides one block among the cores.
        runs = np.array_split(range(self.each_has), min(len(devices), self.each_has))

        like_local, like_placing = table.packing.cut((local, placing), 0)
        self.workers = []
        for run, device in zip(runs, devices, strict=False):
            blocks = {place: self._held((first + place) % table.packing.blocks, device) for place in run.tolist()}
            like = blocks[run[0]]
            program = call_fused.program(integrate, like_local, like.rows, like.subjects, like_placing, rule)
            self.workers.append(Worker(program, device, blocks))

    def integrate_each(self, points: list[Local], placing: Placing | None, rule: Rule | None) -> list[Integrated]:
        return [self.integrate(local, placing, rule) for local in points]

    def integrate(self, local: Local, placing: Placing | None, rule: Rule | None) -> Integrated:
        """Integrate all blocks, and give every process the result. The nodes' shares are too many to keep."""
        packing = self.table.packing
        # One long array each. Thousands of short ones would leave the heap too scattered to be given back.
        shapes = self.workers[0].program.out_info._replace(shares=None)
        found = jax.tree.map(
            lambda each: np.empty((*each.shape[:-1], self.each_has, each.shape[-1]), each.dtype), shapes
        )
        wholes = jax.tree.leaves(found)

        def work(worker: Worker) -> None:
            with own_settings():
                for place, block in worker.blocks.items():
                    own_local, own_placing = packing.cut((local, placing), block.number)
                    integrated = worker.program(own_local, block.rows, block.subjects, own_placing, rule)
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
        """Integrate one block, and keep its nodes' shares. Any process may ask for any block."""
        worker = self.workers[0]
        held = self._held(block, worker.device)
        own_local, own_placing = self.table.packing.cut((local, placing), block)
        with own_settings():
            return jax.device_get(worker.program(own_local, held.rows, held.subjects, own_placing, rule))

    def _held(self, block: int, device: jax.Device) -> HeldBlock:
        table = self.table
        by_row = table.rows._replace(centre=None, location_range=None)  # Those two do not run over the rows.
        rows, subjects = table.packing.cut((by_row, table.subjects), block)
        rows = rows._replace(centre=table.rows.centre, location_range=table.rows.location_range)
        with own_settings():
            return HeldBlock(block, *jax.device_put((rows, subjects), device))


def _from_all_processes(own: np.ndarray) -> np.ndarray:
    """Join each process's array of (..., blocks, items) along the blocks."""
    with own_settings():
        return np.moveaxis(multihost_utils.process_allgather(np.moveaxis(own, -2, 0), tiled=True), 0, -2)
