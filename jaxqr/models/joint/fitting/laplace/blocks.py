"""A table's rows in blocks of whole subjects. All blocks have one shape, and one fits a core's cache."""

from dataclasses import replace
from math import ceil
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxqr.design import Design, Grouping
from jaxqr.linalg.xla import Tree, on_accelerator
from jaxqr.models.joint.fitting.preparation import first_stage_weights, subject_factor
from jaxqr.models.joint.fitting.ranges import Ranges
from jaxqr.models.joint.fitting.shaping import shaping_columns
from jaxqr.models.joint.quadrature.integral import BlockRows, Subjects
from jaxqr.preparation.basis import Basis
from jaxqr.preparation.panel import canonical_order

FEWEST_ROWS = 304
USUAL_ROWS = {0: 8240, 1: 1072, 2: 304}
"""The rows in a block, by the number of a subject's effects. With more of those, a row has more nodes."""
ON_AN_ACCELERATOR = 64
"""An accelerator's blocks are so many times as long, since it takes long arrays to fill one."""
ASKEW = 48
"""A block has so many rows more than a power of two, at which a row's nodes would compete for the same cache lines."""
WIDTH_STEP = 80
"""A block has room for a multiple of so many subjects."""
RIDGE = 1e-6
"""This is added to a subject's sums of squares, so that one with a single row has a slope too."""


class Packing(NamedTuple):
    """Where the rows and subjects lie when the blocks are laid end to end."""

    blocks: int
    rows: np.ndarray
    """The design's row at each place. Padding repeats a row, so that its arithmetic stays finite."""
    is_filled: np.ndarray
    owners: np.ndarray
    """For each row's place, its subject's place."""
    places: np.ndarray
    """Each subject's place."""
    subjects: int
    """How many places there are for subjects, in all blocks."""

    def cut(self, values: Tree, block: int) -> Tree:
        """One block's part of arrays whose last axis runs over all rows or subjects, or has length one."""

        def part(each: np.ndarray) -> np.ndarray:
            size = each.shape[-1] // self.blocks
            return each if each.shape[-1] == 1 else each[..., block * size : (block + 1) * size]

        return jax.tree.map(part, values)

    def in_design_order(self, values: np.ndarray) -> np.ndarray:
        """Unpack values whose last axis runs over the rows' places."""
        return values[..., self.is_filled][..., np.argsort(self.rows[self.is_filled])]


class PackedTable(NamedTuple):
    """The blocks, laid end to end, in the standardised columns."""

    packing: Packing
    rows: BlockRows
    subjects: Subjects | None
    offset: np.ndarray
    fixed: np.ndarray
    """The fixed columns, (rows, terms)."""
    shaping: np.ndarray
    """The shaping columns, (rows, shaping columns)."""
    climbed: sparse.csr_array
    """The random columns of the factors other than the subjects', end to end: (rows, levels)."""
    members: sparse.csr_array
    """The matrix that sums each subject's rows, (subjects, rows)."""
    links: sparse.csr_array
    """The matrix that regresses each subject's rows on its random columns, (effects times subjects, rows)."""
    averages: sparse.csr_array
    """The matrix that takes the weighted mean of each subject's rows, (subjects, rows)."""


def lay_out(design: Design, basis: Basis, ranges: Ranges) -> PackedTable:
    row_weights = first_stage_weights(design)
    order = canonical_order(replace(design, weights=row_weights))
    packing = pack(design.groupings[subject_factor(design)], order) if design.groupings else pack_loose(order)
    chosen = packing.rows
    weights = row_weights[chosen] * packing.is_filled

    y, resolution, censoring = design.responses.take(chosen)
    rows = BlockRows(
        y=y.astype(float),
        resolution=None if resolution is None else np.broadcast_to(resolution, y.shape).astype(float),
        censoring=censoring,
        weights=weights,
        centre=None if design.is_measured else np.array(np.average(np.log(y + 0.5), weights=weights)),
        location_range=ranges.location,
    )
    fixed = design.fixed[chosen] @ basis.fixed
    members = _by_subject(packing, packing.is_filled.astype(float))
    subject_weights = members @ weights + RIDGE
    averages = _by_subject(packing, weights / subject_weights[packing.owners])
    subjects = None
    links = averages
    climbed = [sparse.csr_array((len(chosen), 0))]
    for at, grouping in enumerate(design.groupings):
        columns = (grouping.columns[chosen] @ basis.random[at]).T
        if at == subject_factor(design):
            places_in_block = packing.owners % (packing.subjects // packing.blocks)
            subjects = Subjects(places_in_block.astype(np.int32), columns)
            links = _least_squares(packing, columns, weights)
        else:
            (column,) = columns  # A climbed factor has one effect.
            cells = (np.arange(len(chosen)), grouping.codes[chosen])
            climbed.append(sparse.csr_array((column, cells), (len(chosen), len(grouping.levels))))
    return PackedTable(
        packing=packing,
        rows=rows,
        subjects=subjects,
        offset=design.scaling.inner_offset(design.offset)[chosen],
        fixed=fixed,
        shaping=fixed[:, shaping_columns(design)].clip(*ranges.shaping),
        climbed=sparse.hstack(climbed, format="csr"),
        members=members,
        links=links,
        averages=averages,
    )


def pack(grouping: Grouping, order: np.ndarray) -> Packing:
    """Fill one block after another with subjects, each with its rows in that `order`."""
    codes = grouping.codes
    sizes = np.bincount(codes)
    # A block has room for `height` rows and `width` subjects.
    usual = min(len(codes), _usual_rows(len(grouping.terms)))
    height = _standard_size(max(usual, sizes.max(), FEWEST_ROWS))
    width = min(WIDTH_STEP * ceil(height / sizes.mean() / WIDTH_STEP), height)

    rows_before = np.append(0, np.cumsum(sizes))
    firsts = [0]  # Each block's first subject, and at last the number of subjects.
    while firsts[-1] < len(sizes):
        first_left_out = np.searchsorted(rows_before, rows_before[firsts[-1]] + height, side="right") - 1
        firsts.append(min(int(first_left_out), firsts[-1] + width))
    blocks = len(firsts) - 1
    block_of = np.repeat(np.arange(blocks), np.diff(firsts))
    first_in_its_block = np.array(firsts)[block_of]
    places = block_of * width + np.arange(len(sizes)) - first_in_its_block

    by_subject = order[np.argsort(codes[order], kind="stable")]
    owners = codes[by_subject]
    row_places = block_of[owners] * height + np.arange(len(codes)) - rows_before[first_in_its_block[owners]]
    first_rows = by_subject[rows_before[firsts[:-1]]]
    rows = np.repeat(first_rows, height)  # A block's first row pads it.
    rows[row_places] = by_subject
    is_filled = np.zeros(len(rows), bool)
    is_filled[row_places] = True
    return Packing(blocks, rows, is_filled, owners=places[codes[rows]], places=places, subjects=blocks * width)


def pack_loose(order: np.ndarray) -> Packing:
    """Pack a table without random effects, in which each row is a subject of its own."""
    long = USUAL_ROWS[0]
    short = USUAL_ROWS[1]
    if on_accelerator():
        height = min(_standard_size(max(len(order), short)), _usual_rows(0))
    else:
        height = long if len(order) > long / 4 else short
    blocks = ceil(len(order) / height)
    places = np.arange(blocks * height)
    return Packing(
        blocks=blocks,
        rows=np.resize(order, len(places)),
        is_filled=places < len(order),
        owners=places,
        places=np.argsort(order),
        subjects=len(places),
    )


def squares_by_subject(packing: Packing, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each subject's Z'WZ, (subjects, effects, effects)."""
    products = (columns * columns[:, None]).reshape(-1, len(weights))
    return (_by_subject(packing, weights) @ products.T).reshape(-1, len(columns), len(columns))


def _usual_rows(effects: int) -> int:
    return USUAL_ROWS[effects] * (ON_AN_ACCELERATOR if on_accelerator() else 1)


def _least_squares(packing: Packing, columns: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """Each subject's (Z'WZ)^-1 Z'W."""
    inverses = np.linalg.inv(squares_by_subject(packing, columns, weights) + RIDGE * np.eye(len(columns)))
    by_row = weights * np.einsum("rij,jr->ir", inverses[packing.owners], columns)
    return sparse.vstack([_by_subject(packing, each) for each in by_row], format="csr")


def _by_subject(packing: Packing, values: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((values, (packing.owners, np.arange(len(values)))), (packing.subjects, len(values)))


def _standard_size(least: float) -> int:
    """The next of a series of sizes that about double."""
    return ASKEW + 2 ** int(np.ceil(np.log2(max(least - ASKEW, 16))))
