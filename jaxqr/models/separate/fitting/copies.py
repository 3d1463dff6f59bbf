"""How many times a weighted row enters the sampler.

A row of frequency w stands for w rows, each with a latent response of its own. Their uniforms reach the coefficients
through the number of responses that fall below eta, whose variance is w / 6 on average. With m copies of weight w / m,
each drawing from one m-th of (0, 1), only one copy is in doubt, and that variance is (w / m)^2 / 6. So sqrt(w) such
copies do the work of w.
"""

import numpy as np

from jaxqr.design import Design
from jaxqr.errors import InputError
from jaxqr.runner.limits import host_memory
from jaxqr.support.mentions import mention

CHEAP_ROWS = 10_000
"""A table that is no longer than this with its rows written out is sampled as just that."""
LARGEST_WRITTEN_OUT = 16
"""In a longer table, a row that weighs more than this becomes stratified copies."""


def count_copies(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number of copies, and whether they are stratified."""
    copies = np.ones(len(design.weights)) if design.options.weight_type == "sampling" else np.ceil(design.weights)
    stratified = (copies > LARGEST_WRITTEN_OUT) & (copies.sum() > CHEAP_ROWS)
    copies = np.where(stratified, np.ceil(np.sqrt(copies)), copies)
    bytes_needed = 8 * copies.sum() * (3 * len(design.terms) + 30)
    if copies.sum() > len(copies) and bytes_needed > host_memory() / 2:
        raise InputError(
            f"A weight counts as that many rows, and these add up to {design.weights.sum():,.0f} rows, more than the "
            f"memory allows. If they are survey weights, use {mention('weight_type', 'sampling')}."
        )
    return copies.astype(int), stratified


def strata_of(copies: np.ndarray, stratified: np.ndarray) -> np.ndarray:
    """The start and the width of every copy's part of (0, 1), as (2, copies in all)."""
    rank = np.arange(copies.sum()) - np.repeat(copies.cumsum() - copies, copies)  # Among its row's copies.
    width = np.repeat(np.where(stratified, 1 / copies, 1), copies)
    start = np.where(np.repeat(stratified, copies), rank * width, 0)
    return np.stack([start, width]).astype(np.float32)
