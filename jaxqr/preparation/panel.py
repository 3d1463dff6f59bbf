"""A design as a panel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr.design import Design
from jaxqr.errors import InputError
from jaxqr.panel import Group, Panel, make_panel
from jaxqr.preparation.basis import Basis
from jaxqr.preparation.terms import column_order, count_spare

WORST_SINGLE_PRECISION_CONDITION = 1e4


class Prepared(NamedTuple):
    """A design, and the panel made from it, whose `rows` point into the design."""

    design: Design
    panel: Panel
    basis: Basis
    places: tuple[np.ndarray, ...]
    """For each factor, where the design's levels lie among the panel's."""
    columns: np.ndarray
    """Where the basis's columns lie among the panel's."""


class Layout(NamedTuple):
    """How a panel is held. See `make_panel`."""

    dtype: str = "float64"
    sections: int = 1
    padded: bool = False
    """Also recodes each factor's levels in order of size, and puts the large terms first."""
    spare: bool = False
    """Whether the terms are padded too."""


PLAIN = Layout()


def tile_design(
    design: Design,
    order: np.ndarray,
    basis: Basis,
    copies: np.ndarray,
    unpenalised: Sequence[int],
    widths: np.ndarray,
    layout: Layout,
    strata: np.ndarray | None = None,
) -> Prepared:
    """Standardise and tile the rows, in that `order`. A row's `copies` share its weight, and may each have `strata`."""
    rows = np.repeat(order, copies[order])
    columns = column_order(widths) if layout.padded else np.arange(len(widths))
    fixed = (design.fixed[rows] @ basis.fixed[:, columns]).astype(layout.dtype, copy=False)
    if layout.dtype == "float32":
        _check_single_precision(fixed[:, columns < design.plain])
    sizes = [np.bincount(each.codes[rows], minlength=len(each.levels)) for each in design.groupings]
    by_size = layout.padded and layout.sections == 1  # Or the first section would get all the largest subjects.
    places = tuple(np.argsort(np.argsort(-each * by_size, kind="stable")) for each in sizes)
    groups = [
        Group(
            place[each.codes[rows]], None if (each.columns == 1).all() else each.columns[rows] @ transform, each.blocks
        )
        for each, place, transform in zip(design.groupings, places, basis.random, strict=True)
    ]
    responses = design.responses.take(rows)
    panel = make_panel(
        responses.y,
        fixed,
        groups,
        offset=design.scaling.inner_offset(design.offset)[rows],
        weights=(design.weights / copies)[rows],
        unpenalised=np.flatnonzero(np.isin(columns, unpenalised) | (columns >= design.plain)).tolist(),
        sections=layout.sections,
        padded=layout.padded,
        spare=count_spare(widths) if layout.spare else None,
    )
    _, resolution, censoring = responses.take(panel.rows)
    further: dict[str, Any] = {
        "strata": None if strata is None else strata[:, panel.rows],
        "resolution": None if resolution is None else np.array(resolution, layout.dtype),
        "censoring": censoring,
        "wiggly": np.pad(design.wiggly[:, columns], ((0, 0), (0, panel.terms - len(columns))))
        if design.smooths
        else None,
    }
    panel = replace(panel, **further)
    return Prepared(design, replace(panel, rows=rows.astype(np.int32)[panel.rows]), basis, places, np.argsort(columns))


def keep_rows(prepared: Prepared, kept: np.ndarray) -> Prepared:
    """Give the other rows weight zero. The shapes stay, so that refits share one compiled batch."""
    design = prepared.design
    panel = prepared.panel
    return prepared._replace(
        design=replace(design, weights=design.weights * kept),
        panel=replace(panel, weights=panel.weights * kept[panel.rows]),
    )


def canonical_order(design: Design) -> np.ndarray:
    """An order that depends on the rows' contents alone, so that shuffling the table changes no draw."""
    columns: list[Any] = [design.standardised, design.scaling.inner_offset(design.offset), *design.fixed.T]
    if design.is_censored:
        columns.append(design.censoring)
    for grouping in design.groupings:
        columns += [grouping.codes, *grouping.columns.T]
    digest = np.zeros(len(design.y), np.uint64)
    for column in columns:
        # Single precision hides the last digits, which a fitted transform's sums do take from the order.
        with np.errstate(over="ignore"):
            digest = pd.util.hash_array(digest ^ column.astype(np.float32).view(np.uint32))
    return np.lexsort((design.weights, digest))


def _check_single_precision(fixed: np.ndarray) -> None:
    unit = fixed / np.linalg.norm(fixed, axis=0)
    if np.linalg.cond(unit.T @ unit) > WORST_SINGLE_PRECISION_CONDITION:
        raise InputError('The columns are too nearly collinear for dtype="float32". Use "float64", or centre them.')
