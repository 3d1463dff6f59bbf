"""`make cuda`. It needs JAX's CUDA plugin and NVIDIA's compiler, and no card."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from experiments.cuda.counting import Cost, cost_of
from experiments.cuda.programs import WORK, Found, as_on_a_gpu
from experiments.output import Output, main
from jaxqr.linalg.xla import own_settings
from jaxqr.runner.lanes import advance, draw_ahead

H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
gpu_device_info {
  cuda_compute_capability { major: 9 minor: 0 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
  l2_cache_size: 52428800  device_memory_size: 85899345920  memory_bandwidth: 3352320000000
}
"""


def compiled_for(card: NamedSharding, program: Found) -> str:
    def on_card(each: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type, sharding=card)

    with own_settings(program.is_double):
        return jax.jit(program.function).lower(*jax.tree.map(on_card, program.arguments)).compile().as_text()


def programs(output: Output) -> None:
    """Compile them all. A sampler's call, with the noise that it draws ahead, is also counted by the sweep."""
    described = topologies.get_topology_desc("H100", "cuda", target_config=H100, topology="1x1x1")
    card = NamedSharding(Mesh(np.array(described.devices), "card"), PartitionSpec())
    rows: list[dict[str, Any]] = []
    sweeps: list[dict[str, Any]] = []
    for name in list(WORK)[:1] if output.short else WORK:
        with as_on_a_gpu() as found:
            WORK[name]()
            costs = [cost_of(compiled_for(card, program)) for program in found]
        of_a_call = Cost()
        for program, cost in zip(found, costs, strict=True):
            rows.append({"work": name, "program": program.function.__qualname__, **_columns(cost)})
            if program.function is draw_ahead:
                of_a_call = cost
            if program.function is advance:
                schedule = program.arguments[3]
                sweeps.append({"model": name, **_columns(of_a_call.then(cost), per=len(schedule.counted))})
    output.table("cuda-programs", pd.DataFrame(rows), digits=0)
    output.table("cuda-sweeps", pd.DataFrame(sweeps), digits=2)


def _columns(cost: Cost, per: int = 1) -> dict[str, float]:
    return {"kernels": round(cost.kernels / per), "waits": cost.waits / per, "kernels in a further turn": cost.turn}


if __name__ == "__main__":
    main("cuda", {"programs": programs})
