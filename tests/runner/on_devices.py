"""Fit in a process of its own, whose devices the test has set: on_devices.py FOLDER SHARD [PROCESS PORT]."""

import sys
from pathlib import Path

import jax

folder, shard, *launch = sys.argv[1:]
if launch:
    address = f"127.0.0.1:{launch[1]}"
    jax.distributed.initialize(
        address, 2, int(launch[0]), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )

import pandas as pd  # noqa: E402

import jaxqr  # noqa: E402
from jaxqr.models.joint.fitting.laplace.sharing import SharedBlocks  # noqa: E402
from jaxqr.runner import run  # noqa: E402

name, make = Path(folder) / str(jax.process_index()), run.Batches


def recorded(*arguments):
    batches = make(*arguments)
    name.with_suffix(".txt").write_text(f"{batches.plan.mesh}\n{batches.advance.compiled.as_text()}")
    return batches


def shared(self, *arguments):
    share(self, *arguments)
    held = [(rows.y.device.id, block) for each in self.workers for block, rows, _ in each.blocks.values()]
    name.with_suffix(".txt").write_text(f"{held}\n")


share, SharedBlocks.__init__ = SharedBlocks.__init__, shared
run.Batches = recorded
data = pd.read_pickle(Path(folder) / "data.pickle")
if shard == "fewer rows":
    data, shard = data.iloc[1:], "auto"
try:
    fit = jaxqr.fit(data.attrs["formula"], data, shard=shard, seed=1, **data.attrs["options"])
except jaxqr.InputError as error:
    name.with_suffix(".txt").write_text(f"{error}\n")
    sys.exit()
fit.save(name.with_suffix(".nc"))
