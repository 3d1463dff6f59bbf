"""A design as a panel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.design import Design
from jaxqr.errors import InputError
from jaxqr.panel import Group, Panel, make_panel
from jaxqr.preparation.basis import Basis, intercept_first, raw_basis, standard_basis
from jaxqr.preparation.copies import count_copies, strata_of
from jaxqr.preparation.joint import first_stage_weights
from jaxqr.sampler.priors import Prior

WORST_SINGLE_PRECISION_CONDITION = 1e4


class Prepared(NamedTuple):
    """A design, and the panel made from it, whose `rows` point into the design."""

    design: Design
    panel: Panel
    basis: Basis
    places: tuple[np.ndarray, ...]
    """For each factor, where the design's levels lie among the panel's."""

    @property
    def effect_places(self) -> tuple[np.ndarray, ...]:
        """The same for the joint model's effects, which end with the subjects' spreads."""
        return tuple(self.places[at] for at in self.panel.joint_owners)


class Layout(NamedTuple):
    """How a panel is held. See `make_panel`."""

    dtype: str = "float64"
    sections: int = 1
    padded: bool = False
    """Also recodes each factor's levels in order of size."""


PLAIN = Layout()


def prepare(design: Design, prior: Prior, layout: Layout = PLAIN, basis: Basis | None = None) -> Prepared:
    """Sort, standardise and tile the rows. A weighted row may enter as several copies, which share its weight."""
    order = canonical_order(design)
    basis = basis or (standard_basis(design, order) if prior.standardised else raw_basis(design))
    return _tile(design, order, basis, *count_copies(design), design.constant if prior.standardised else (), layout)


def prepare_joint(design: Design, layout: Layout = PLAIN, basis: Basis | None = None) -> Prepared:
    """The same for the joint model. Its intercept comes first, and it needs no copies, having no latent responses."""
    sampled = replace(design, weights=first_stage_weights(design))
    order, once = canonical_order(sampled), np.ones(len(design.counts), int)
    basis = basis or intercept_first(sampled, standard_basis(sampled, order), order)
    return _tile(sampled, order, basis, once, once == 0, (0,), layout)._replace(design=design)


def _tile(
    design: Design,
    order: np.ndarray,
    basis: Basis,
    copies: np.ndarray,
    stratified: np.ndarray,
    unpenalised: Sequence[int],
    layout: Layout,
) -> Prepared:
    rows = np.repeat(order, copies[order])
    fixed = (design.fixed[rows] @ basis.fixed).astype(layout.dtype, copy=False)
    if layout.dtype == "float32":
        _check_single_precision(fixed)
    sizes = [np.bincount(each.codes[rows], minlength=len(each.levels)) for each in design.groupings]
    by_size = layout.padded and layout.sections == 1  # Or the first section would get all the largest subjects.
    places = tuple(np.argsort(np.argsort(-each * by_size, kind="stable")) for each in sizes)
    groups = [
        Group(
            place[each.codes[rows]], None if (each.columns == 1).all() else each.columns[rows] @ transform, each.blocks
        )
        for each, place, transform in zip(design.groupings, places, basis.random, strict=True)
    ]
    panel = make_panel(
        design.counts[rows],
        fixed,
        groups,
        offset=design.offset[rows],
        weights=(design.weights / copies)[rows],
        unpenalised=unpenalised,
        sections=layout.sections,
        padded=layout.padded,
    )
    if stratified.any():
        strata: Any = strata_of(copies[order], stratified[order])[:, panel.rows]
        panel = replace(panel, strata=strata)
    return Prepared(design, replace(panel, rows=rows.astype(np.int32)[panel.rows]), basis, places)


def keep_rows(prepared: Prepared, kept: np.ndarray) -> Prepared:
    """Give the other rows weight zero. The shapes stay, so that refits share one compiled batch."""
    design, panel, basis, places = prepared
    design = replace(design, weights=design.weights * kept)
    return Prepared(design, replace(panel, weights=panel.weights * kept[panel.rows]), basis, places)


def canonical_order(design: Design) -> np.ndarray:
    """An order that depends on the rows' contents alone, so that shuffling the table changes no draw."""
    columns = [design.counts, design.offset, *design.fixed.T]
    for grouping in design.groupings:
        columns += [grouping.codes, *grouping.columns.T]
    digest = np.zeros(len(design.counts), np.uint64)
    for column in columns:
        # Single precision hides the last digits, which a fitted transform's sums do take from the order.
        with np.errstate(over="ignore"):
            digest = pd.util.hash_array(digest ^ column.astype(np.float32).view(np.uint32))
    return np.lexsort((design.weights, digest))


def _check_single_precision(fixed: np.ndarray) -> None:
    unit = fixed / np.linalg.norm(fixed, axis=0)
    if np.linalg.cond(unit.T @ unit) > WORST_SINGLE_PRECISION_CONDITION:
        raise InputError('The columns are too nearly collinear for dtype="float32". Use "float64", or centre them.')
