"""Cut rows into blocks of a few standard sizes, so that the programs on their laws seldom compile."""

from collections.abc import Iterator

import numpy as np

from jaxqr.linalg.xla import on_accelerator
from jaxqr.runner import devices, limits

BLOCK = 160
"""The rows in a block: so many that their draws stay in a core's cache."""
GROWTHS = (4, 16, 64)
"""An accelerator's blocks may be so many times as large."""
BYTES_A_BLOCK = 2**24
"""The memory that a program takes for a block of the smallest size."""


def block_size(rows: int, smallest: int = BLOCK) -> int:
    """The rows in a block. An accelerator takes the most that these rows fill and that half its memory holds."""
    if not on_accelerator():
        return smallest
    room = devices.device_memory() // (2 * limits.cores() * BYTES_A_BLOCK)
    fitting = [growth for growth in GROWTHS if growth <= room and growth * smallest <= rows]
    return smallest * max(fitting, default=1)


def padded_blocks(chosen: np.ndarray, size: int | None = None) -> Iterator[np.ndarray]:
    """The chosen positions in blocks. The last repeats some, so write each block's results by its positions."""
    size = size or block_size(len(chosen))
    return (np.resize(chosen[first : first + size], size) for first in range(0, len(chosen), size))
