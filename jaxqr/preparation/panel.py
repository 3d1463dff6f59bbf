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
from jaxqr.support.mentions import mention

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
    """Whether the shapes are rounded up. If so, the levels are put in order of size, and the large terms first."""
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
    by_size = layout.padded and layout.sections == 1  # Or the first section would get all the largest subjects.
    places = []
    groups = []
    for grouping, transform in zip(design.groupings, basis.random, strict=True):
        codes = grouping.codes[rows]
        levels = len(grouping.levels)
        place = _ranks_by_size(codes, levels) if by_size else np.arange(levels)
        is_intercept = (grouping.columns == 1).all()
        covariates = None if is_intercept else grouping.columns[rows] @ transform
        places.append(place)
        groups.append(Group(place[codes], covariates, grouping.blocks))
    is_unpenalised = np.isin(columns, unpenalised) | (columns >= design.plain)
    responses = design.responses.take(rows)
    panel = make_panel(
        responses.y,
        fixed,
        groups,
        offset=design.scaling.inner_offset(design.offset)[rows],
        weights=(design.weights / copies)[rows],
        unpenalised=np.flatnonzero(is_unpenalised).tolist(),
        sections=layout.sections,
        padded=layout.padded,
        spare=count_spare(widths) if layout.spare else None,
    )
    tiled = responses.take(panel.rows)
    spare = panel.terms - len(columns)
    further: dict[str, Any] = {
        "rows": rows.astype(np.int32)[panel.rows],
        "strata": None if strata is None else strata[:, panel.rows],
        "resolution": None if tiled.resolution is None else np.array(tiled.resolution, layout.dtype),
        "censoring": tiled.censoring,
        "wiggly": np.pad(design.wiggly[:, columns], ((0, 0), (0, spare))) if design.smooths else None,
    }
    return Prepared(design, replace(panel, **further), basis, tuple(places), np.argsort(columns))


def _ranks_by_size(codes: np.ndarray, levels: int) -> np.ndarray:
    """Each level's place, when those with the most rows come first."""
    sizes = np.bincount(codes, minlength=levels)
    return np.argsort(np.argsort(-sizes, kind="stable"))


def keep_rows(prepared: Prepared, kept: np.ndarray) -> Prepared:
    """Give weight zero to the rows that are not `kept`. The shapes stay, so that refits share one compiled batch."""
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
    normalised = fixed / np.linalg.norm(fixed, axis=0)
    if np.linalg.cond(normalised.T @ normalised) > WORST_SINGLE_PRECISION_CONDITION:
        raise InputError(
            f'The columns are too nearly collinear for {mention("dtype", "float32")}. Use "float64", or centre them.'
        )
