"""The blocks, shared out among the processes, and then among each one's devices or cores."""

from itertools import chain
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxqr.linalg.xla import own_settings
from jaxqr.models.joint.fitting.laplace.blocks import PackedTable
from jaxqr.models.joint.quadrature.integral import BlockRows, Integrated, Local, Placing, Subjects, integrate
from jaxqr.models.joint.quadrature.rules import Rule
from jaxqr.runner.compiling import Program, call_fused, in_threads
from jaxqr.runner.limits import cores


class Worker(NamedTuple):
    """One thread's program, and the blocks that stay on its device."""

    program: Program
    blocks: dict[int, tuple[BlockRows, Subjects | None]]


class SharedBlocks:
    """Making it begins to compile the quadrature, for arguments like these."""

    def __init__(self, table: PackedTable, local: Local, placing: Placing | None, rule: Rule | None) -> None:
        self.table = table
        each_has = -(-table.packing.blocks // jax.process_count())
        # The processes exchange arrays of one shape, so the last repeats some blocks.
        shares = np.resize(np.arange(table.packing.blocks), (jax.process_count(), each_has))
        devices = jax.local_devices()
        if len(devices) == 1 and jax.default_backend() == "cpu":
            devices = [devices[0]] * cores()  # XLA hardly divides one block among the cores.
        runs = np.array_split(shares[jax.process_index()], min(len(devices), each_has))

        self.workers = []
        for run, device in zip(runs, devices, strict=False):
            with own_settings():
                blocks = {block: jax.device_put(self._rows_of(block), device) for block in run.tolist()}
            own_local, own_placing = table.packing.cut((local, placing), 0)
            program = call_fused.prepare(integrate, own_local, *blocks[run[0]], own_placing, rule)
            self.workers.append(Worker(program, blocks))

    def integrate(self, local: Local, placing: Placing | None, rule: Rule | None) -> Integrated:
        """Of all blocks, in every process. The nodes' shares are too many to keep."""
        packing = self.table.packing

        def work(worker: Worker) -> list[Integrated]:
            found = []
            with own_settings():
                for block, rows in worker.blocks.items():
                    own_local, own_placing = packing.cut((local, placing), block)
                    integrated = worker.program(own_local, *rows, own_placing, rule)
                    found.append(jax.tree.map(np.asarray, integrated._replace(shares=None)))
            return found

        by_worker = in_threads(work, self.workers) if len(self.workers) > 1 else [work(self.workers[0])]
        found = list(chain.from_iterable(by_worker))
        if jax.process_count() > 1:
            found = _from_all_processes(found)[: packing.blocks]
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *found)

    def integrate_block(self, block: int, local: Local, placing: Placing | None, rule: Rule) -> Integrated:
        """With its shares. Any process may ask for any block."""
        program, held = self.workers[0]
        device = next(iter(held.values()))[0].y.device
        own_local, own_placing = self.table.packing.cut((local, placing), block)
        with own_settings():
            rows = jax.device_put(self._rows_of(block), device)
            return jax.device_get(program(own_local, *rows, own_placing, rule))

    def _rows_of(self, block: int) -> tuple[BlockRows, Subjects | None]:
        table = self.table
        by_row = table.rows._replace(centre=None, location_range=None)
        rows, subjects = table.packing.cut((by_row, table.subjects), block)
        return rows._replace(centre=table.rows.centre, location_range=table.rows.location_range), subjects


def _from_all_processes(own: list[Integrated]) -> list[Integrated]:
    with own_settings():
        stacked = multihost_utils.process_allgather(jax.tree.map(lambda *each: np.stack(each), *own), tiled=True)
    leaves, structure = jax.tree.flatten(stacked)
    return [jax.tree.unflatten(structure, each) for each in zip(*leaves, strict=True)]
