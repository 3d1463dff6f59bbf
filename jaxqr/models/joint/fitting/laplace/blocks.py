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
"""In a block, by the number of effects. With more of them a row has more nodes."""
ON_AN_ACCELERATOR = 64
"""Times as many, since it takes long arrays to fill one."""
ASKEW = 48
WIDTH_STEP = 80
"""A block has room for a multiple of so many subjects."""
RIDGE = 1e-6
"""So that a subject with one row has a slope too."""


class Packing(NamedTuple):
    """Where the rows and subjects lie when the blocks are laid end to end."""

    blocks: int
    rows: np.ndarray
    """The design's row at each place. Padding repeats a row, so that its arithmetic stays finite."""
    is_filled: np.ndarray
    owners: np.ndarray
    """For each of those places, its subject's place."""
    places: np.ndarray
    """Each subject's."""
    subjects: int
    """How many places they have in all."""

    def cut(self, values: Tree, block: int) -> Tree:
        """One block's part of arrays whose last axis runs over all rows or subjects, or has length one."""

        def part(each: np.ndarray) -> np.ndarray:
            size = each.shape[-1] // self.blocks
            return each if each.shape[-1] == 1 else each[..., block * size : (block + 1) * size]

        return jax.tree.map(part, values)

    def in_design_order(self, values: np.ndarray) -> np.ndarray:
        """From values whose last axis runs over the rows' places."""
        return values[..., self.is_filled][..., np.argsort(self.rows[self.is_filled])]


class PackedTable(NamedTuple):
    """The blocks, laid end to end, in the standardised columns."""

    packing: Packing
    rows: BlockRows
    subjects: Subjects | None
    offset: np.ndarray
    fixed: np.ndarray
    """(rows, terms)."""
    shaping: np.ndarray
    """(rows, shaping columns)."""
    climbed: sparse.csr_array
    """(rows, levels): the random columns of the factors other than the subjects', end to end."""
    members: sparse.csr_array
    """(subjects, rows): ones at each subject's rows."""
    links: sparse.csr_array
    """(effects times subjects, rows): each subject's least squares on the random columns."""
    averages: sparse.csr_array
    """(subjects, rows): each subject's mean."""


def lay_out(design: Design, basis: Basis, ranges: Ranges) -> PackedTable:
    weights = first_stage_weights(design)
    order = canonical_order(replace(design, weights=weights))
    packing = pack(design.groupings[subject_factor(design)], order) if design.groupings else pack_loose(order)
    chosen = packing.rows
    weights = weights[packing.rows] * packing.is_filled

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
    averages = _by_subject(packing, weights / (members @ weights + RIDGE)[packing.owners])
    subjects = None
    links = averages
    climbed = [sparse.csr_array((len(chosen), 0))]
    for at, grouping in enumerate(design.groupings):
        columns = (grouping.columns[chosen] @ basis.random[at]).T
        if at == subject_factor(design):
            codes = packing.owners % (packing.subjects // packing.blocks)
            subjects = Subjects(codes.astype(np.int32), columns)
            links = _least_squares(packing, columns, weights)
        else:
            places = np.arange(len(chosen)), grouping.codes[chosen]
            climbed.append(sparse.csr_array((columns[0], places), (len(chosen), len(grouping.levels))))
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
    usual = min(len(codes), _usual_rows(len(grouping.terms)))
    height = _standard_size(max(usual, sizes.max(), FEWEST_ROWS))
    width = min(WIDTH_STEP * ceil(height / sizes.mean() / WIDTH_STEP), height)
    ends = np.append(0, np.cumsum(sizes))
    firsts = [0]
    while firsts[-1] < len(sizes):
        fitting = np.searchsorted(ends, ends[firsts[-1]] + height, side="right") - 1
        firsts.append(min(int(fitting), firsts[-1] + width))
    blocks = len(firsts) - 1
    block = np.repeat(np.arange(blocks), np.diff(firsts))
    first = np.array(firsts)[block]
    places = block * width + np.arange(len(sizes)) - first

    by_subject = order[np.argsort(codes[order], kind="stable")]
    owner = codes[by_subject]
    row_places = block[owner] * height + np.arange(len(codes)) - ends[first[owner]]
    rows = np.repeat(by_subject[ends[firsts[:-1]]], height)
    rows[row_places] = by_subject
    is_filled = np.zeros(len(rows), bool)
    is_filled[row_places] = True
    return Packing(blocks, rows, is_filled, places[codes[rows]], places, blocks * width)


def pack_loose(order: np.ndarray) -> Packing:
    """Each row is a subject of its own."""
    if on_accelerator():
        height = min(_standard_size(max(len(order), USUAL_ROWS[1])), _usual_rows(0))
    else:
        height = USUAL_ROWS[0] if len(order) > USUAL_ROWS[0] / 4 else USUAL_ROWS[1]
    blocks = -(-len(order) // height)
    places = np.arange(blocks * height)
    return Packing(blocks, np.resize(order, len(places)), places < len(order), places, np.argsort(order), len(places))


def squares_by_subject(packing: Packing, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Z'WZ, (subjects, effects, effects)."""
    products = (columns * columns[:, None]).reshape(-1, len(weights))
    return (_by_subject(packing, weights) @ products.T).reshape(-1, len(columns), len(columns))


def _usual_rows(effects: int) -> int:
    return USUAL_ROWS[effects] * (ON_AN_ACCELERATOR if on_accelerator() else 1)


def _least_squares(packing: Packing, columns: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    inverses = np.linalg.inv(squares_by_subject(packing, columns, weights) + RIDGE * np.eye(len(columns)))
    by_row = weights * np.einsum("rij,jr->ir", inverses[packing.owners], columns)
    return sparse.vstack([_by_subject(packing, each) for each in by_row], format="csr")


def _by_subject(packing: Packing, values: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((values, (packing.owners, np.arange(len(values)))), (packing.subjects, len(values)))


def _standard_size(least: float) -> int:
    """Sizes double. At a power of two itself, all of a row's nodes would compete for the same lines of the cache."""
    return ASKEW + 2 ** int(np.ceil(np.log2(max(least - ASKEW, 16))))
