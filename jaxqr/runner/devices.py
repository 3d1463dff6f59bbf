"""Place a batch on the devices and fetch its results, in one process or several."""

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Float, PyTree, Shaped, UInt32

from jaxqr.errors import InputError
from jaxqr.linalg.xla import Tree
from jaxqr.panel import Panel
from jaxqr.runner.lanes import Lanes
from jaxqr.runner.limits import host_memory


def device_memory() -> int:
    """The bytes that one device has."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit", host_memory() // jax.local_device_count())


def check_processes_agree(description: bytes) -> None:
    """Processes that ran different jobs would hang, or mix their results."""
    if jax.process_count() > 1:
        everyone = multihost_utils.process_allgather(np.frombuffer(description, np.uint8))
        if (everyone != everyone[0]).any():
            raise InputError("Every process must call fit with the same data, settings and checkpoint file.")


class Placement:
    """Shards over a mesh of (replicates, quantiles, subjects) devices."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        devices = np.array(jax.devices() if np.prod(shape) > 1 else jax.local_devices()[:1])
        self.mesh = Mesh(devices.reshape(shape), ("replicates", "quantiles", "subjects"))

    def put(self, values: PyTree, *axes: str | None) -> PyTree:
        """Put a tree's arrays on the devices, their leading axes split as named."""
        sharding = NamedSharding(self.mesh, PartitionSpec(*axes))

        def place(value: Shaped[ArrayLike, "*shape"]) -> Shaped[Array, "*shape"]:
            if isinstance(value, jax.Array) and value.sharding.device_set == sharding.device_set:
                return jax.device_put(value, sharding)
            array = np.asarray(value)
            return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

        return jax.tree.map(place, values)

    def put_panel(self, panel: Panel) -> Panel:
        """Give each device along the subjects' axis its section of a stacked panel."""
        return self._put_sections(panel, panel.section_axes)

    def put_lanes(
        self,
        panel: Panel,
        seeds: UInt32[np.ndarray, "datasets replicates"],
        quantiles: Float[np.ndarray, " quantiles"] | None,
    ) -> Lanes:
        """Add the seeds and quantile levels to a panel that is already placed."""
        shares_lanes = self.mesh.size > self.mesh.shape["subjects"]
        mesh = self.mesh if shares_lanes else None
        return Lanes(panel, self.put(seeds, None, "replicates"), self.put(quantiles, "quantiles"), mesh)

    def put_state(self, state: PyTree, axes: PyTree) -> PyTree:
        """Split the lanes' states by lane, and along the `Sampler.state_axes` by section."""
        return self._put_sections(state, axes, None, "replicates", "quantiles")

    def _put_sections(self, values: PyTree, axes: PyTree, *leading: str | None) -> PyTree:
        """`axes` is a prefix of `values`, as for `vmap`, and counts from the end. What has none is copied."""

        def place(axis: int | None, part: PyTree) -> PyTree:
            if axis is None or part is None:
                return self.put(part, *leading)
            return self.put(part, *leading, *[None] * (np.ndim(part) + axis - len(leading)), "subjects")

        return jax.tree.map(place, axes, values, is_leaf=lambda each: each is None)

    def fetch(self, values: Tree) -> Tree:
        """The values as NumPy arrays, whole, in every process."""
        if jax.process_count() == 1:
            return jax.device_get(values)

        def gather(value: Shaped[ArrayLike, "*shape"]) -> Shaped[ArrayLike, "*shape"]:
            return multihost_utils.process_allgather(value, tiled=True) if isinstance(value, jax.Array) else value

        return jax.tree.map(gather, values)
