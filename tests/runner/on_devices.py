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
from jaxqr.runner import run  # noqa: E402

name, make = Path(folder) / str(jax.process_index()), run.Batches


def recorded(*arguments):
    batches = make(*arguments)
    name.with_suffix(".txt").write_text(f"{batches.plan.mesh}\n{batches.advance.compiled.as_text()}")
    return batches


run.Batches = recorded
data = pd.read_pickle(Path(folder) / "data.pickle")
fit = jaxqr.fit(data.attrs["formula"], data, shard=shard, seed=1, **data.attrs["options"])
fit.save(name.with_suffix(".nc"))
