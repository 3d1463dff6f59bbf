"""A table's rows in blocks of whole subjects. All blocks have one shape, and one fits a core's cache."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxqr.design import Design, Grouping
from jaxqr.models.joint.fitting.preparation import first_stage_weights
from jaxqr.models.joint.fitting.ranges import Ranges
from jaxqr.models.joint.fitting.shaping import shaping_columns
from jaxqr.models.joint.quadrature.integral import BlockRows, Subjects
from jaxqr.preparation.basis import Basis
from jaxqr.preparation.panel import canonical_order

FEWEST_ROWS = 304
USUAL_ROWS = {0: 8240, 1: 560, 2: 304}
"""In a block, by the number of effects. With more of them a row has more nodes."""
ASKEW = 48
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
    members: sparse.csr_array
    """(subjects, rows): ones at each subject's rows."""
    links: sparse.csr_array
    """(effects times subjects, rows): each subject's least squares on the random columns."""
    averages: sparse.csr_array
    """(subjects, rows): each subject's mean."""


def lay_out(design: Design, basis: Basis, ranges: Ranges, random: np.random.Generator) -> PackedTable:
    weights = first_stage_weights(design)
    order = canonical_order(replace(design, weights=weights))
    packing = pack(design.groupings[0], order) if design.groupings else pack_loose(order)
    chosen, weights = packing.rows, weights[packing.rows] * packing.is_filled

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
    subjects, links = None, averages
    if design.groupings:
        columns = (design.groupings[0].columns[chosen] @ basis.random[0]).T
        codes = packing.owners % (packing.subjects // packing.blocks)
        subjects = Subjects(codes.astype(np.int32), columns, random.random((len(columns), packing.subjects)))
        links = _least_squares(packing, columns, weights)
    return PackedTable(
        packing=packing,
        rows=rows,
        subjects=subjects,
        offset=design.scaling.inner_offset(design.offset)[chosen],
        fixed=fixed,
        shaping=fixed[:, shaping_columns(design)].clip(*ranges.shaping),
        members=members,
        links=links,
        averages=averages,
    )


def pack(grouping: Grouping, order: np.ndarray) -> Packing:
    """Fill one block after another with subjects, each with its rows in that `order`."""
    codes = grouping.codes
    sizes = np.bincount(codes)
    usual = min(len(codes), USUAL_ROWS[len(grouping.terms)])
    height = _standard_size(max(usual, sizes.max(), FEWEST_ROWS))
    width = min(_standard_size(height / sizes.mean()), height)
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
    height = USUAL_ROWS[0] if len(order) > USUAL_ROWS[0] / 4 else USUAL_ROWS[1]
    blocks = -(-len(order) // height)
    places = np.arange(blocks * height)
    return Packing(blocks, np.resize(order, len(places)), places < len(order), places, np.argsort(order), len(places))


def squares_by_subject(packing: Packing, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Z'WZ, (subjects, effects, effects)."""
    products = (columns * columns[:, None]).reshape(-1, len(weights))
    return (_by_subject(packing, weights) @ products.T).reshape(-1, len(columns), len(columns))


def _least_squares(packing: Packing, columns: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    inverses = np.linalg.inv(squares_by_subject(packing, columns, weights) + RIDGE * np.eye(len(columns)))
    by_row = weights * np.einsum("rij,jr->ir", inverses[packing.owners], columns)
    return sparse.vstack([_by_subject(packing, each) for each in by_row], format="csr")


def _by_subject(packing: Packing, values: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((values, (packing.owners, np.arange(len(values)))), (packing.subjects, len(values)))


def _standard_size(least: float) -> int:
    """Sizes double. At a power of two itself, all of a row's nodes would compete for the same lines of the cache."""
    return ASKEW + 2 ** int(np.ceil(np.log2(max(least - ASKEW, 16))))
