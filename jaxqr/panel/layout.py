"""Build a panel: arrange the rows in tiles, and the grouping factors in hierarchies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.core import Tracer
from jaxtyping import Bool, Float, Int, Real

from jaxqr.errors import InputError
from jaxqr.linalg.xla import standard_promotion
from jaxqr.panel.axes import AnyArray
from jaxqr.panel.columns import MOST_TERMS_MULTIPLIED, Columns
from jaxqr.panel.dummies import find_dummies, with_pairs
from jaxqr.panel.factor import Factor
from jaxqr.panel.tiled import Panel
from jaxqr.panel.tiling import padded_size, tile

MANY_ROWS = 5000
LOOSE_DEPTH = 4  # Of the tiles of a panel without factors.

Codes = Int[np.ndarray, " rows"]
Vector = Real[AnyArray, " rows"]
Fixed = Real[AnyArray, "rows terms"]


class Group(NamedTuple):
    """A grouping factor, for `make_panel`."""

    codes: Codes
    """Each row's level: 0, 1, 2 and so on."""
    columns: Real[AnyArray, "rows effects"] = None
    """Random-effect covariates. A random intercept by default."""
    blocks: tuple[int, ...] | None = None
    """Sizes of the runs of effects that correlate. By default they all do."""


@standard_promotion
def make_panel(
    counts: Vector,
    fixed: Fixed,
    groups: Sequence[Group] = (),
    *,
    offset: Vector | None = None,
    weights: Vector | None = None,
    unpenalised: Sequence[int] = (),
    sections: int = 1,
    padded: bool = False,
    spare: int | None = None,
) -> Panel:
    """Tile `counts` (rows,) and `fixed` (rows, terms), whose dtype the sampler follows.

    Only the groups' codes must be concrete, so this works under `jit` and `vmap`. Nothing is standardised: the
    prior acts on the columns as given, and spares those in `unpenalised`. A weight is a power on its row's working
    likelihood. With `sections`, the tiles fall into that many equal runs that share no subject, one for each device.
    If `padded`, empty rows and levels round the shapes up, so that panels of nearly the same size compile once. The
    empty levels come last, and their effects stay at zero. Many subjects are then quickest if coded in order of size.
    `spare` appends so many columns of zeros to a concrete `fixed`. Their coefficients mean nothing.
    """
    _check_shapes(counts, fixed, groups, offset, weights)
    dtype = fixed.dtype if fixed.dtype.kind == "f" else np.float64
    used = fixed.shape[1]
    fixed = np.pad(fixed, ((0, 0), (0, spare))) if spare else fixed
    size, terms = fixed.shape
    codes = [np.asarray(group.codes) for group in groups]
    hierarchies = find_hierarchies(codes)
    # The subjects are the levels of the factor that has most. Without factors, any rows may share a tile.
    subjects = codes[hierarchies[0][0]] if hierarchies else np.arange(size) // LOOSE_DEPTH
    rows, filled, bundle_codes, levels = tile(subjects, sections, padded)

    def tiled(
        values: Real[AnyArray, " rows *columns"], default: float = 0.0
    ) -> Float[AnyArray, "*columns depth tiles"]:
        values = np.full(size, default) if values is None else values
        return values.astype(dtype).T.take(rows, axis=-1)

    def factor(position: int, wider: tuple[int, ...]) -> Factor:
        group = groups[position]
        is_subject = position == hierarchies[0][0]
        columns = tiled(np.ones((size, 1)) if group.columns is None else group.columns)
        occupied: Float[AnyArray, ""] = np.array(codes[position].max() + 1, dtype)
        count = levels if is_subject else padded_size(int(occupied)) if padded else int(occupied)
        parents: tuple[Int[AnyArray, " levels"], ...] = tuple(
            _parents(codes[position], codes[other], count) for other in wider
        )
        row_codes: Int[AnyArray, "depth tiles"] = None if is_subject else codes[position][rows].astype(np.int32)
        blocks = group.blocks or (len(columns),)
        own_codes = bundle_codes if is_subject else None
        return Factor(columns, own_codes, row_codes, parents, occupied, count, blocks, group.columns is None)

    factors = {
        position: factor(position, each[step + 1 :]) for each in hierarchies for step, position in enumerate(each)
    }
    is_wide = terms > MOST_TERMS_MULTIPLIED and sections == 1 and not isinstance(fixed, Tracer)
    positions, dummies = find_dummies(np.asarray(fixed, dtype), rows) if is_wide else ([], None)
    if dummies and len(groups) == 1 and groups[0].columns is None:
        dummies = with_pairs(dummies, np.where(filled, subjects[rows], -1), padded)
    # Which columns lie between subjects is part of the shape, which spare columns are there to keep.
    shared, by_subject = _between_subjects(fixed, () if dummies or spare is not None else groups, levels)
    apart = shared | np.isin(np.arange(terms), positions)
    is_spare: Bool[AnyArray, " terms"] = np.arange(terms) >= used
    penalised: Bool[AnyArray, " terms"] = ~np.isin(np.arange(terms), unpenalised) & ~is_spare
    return Panel(
        counts=tiled(counts),
        offset=tiled(offset),
        weights=tiled(weights, 1.0) * filled,
        within=Columns.of(tiled(fixed[:, ~apart] if apart.any() else fixed)),
        between=Columns.of(by_subject.astype(dtype).T) if shared.any() else None,
        penalised=penalised,
        factors=tuple(factors[position] for position in range(len(groups))),
        rows=rows,
        nests=hierarchies,
        order=tuple(np.argsort(apart, kind="stable").tolist()),
        dummies=dummies,
        spare=None if spare is None else is_spare,
    )


def find_hierarchies(codes: Sequence[Codes]) -> tuple[tuple[int, ...], ...]:
    """Take the factors from most levels to fewest. Each joins the first hierarchy within it, or starts one."""
    hierarchies: list[list[int]] = []
    for position in sorted(range(len(codes)), key=lambda each: -codes[each].max()):
        home = next((each for each in hierarchies if lies_within(codes[each[-1]], codes[position])), None)
        if home is None:
            hierarchies.append([position])
        else:
            home.append(position)
    return tuple(map(tuple, hierarchies))


def _between_subjects(
    fixed: Fixed, groups: Sequence[Group], levels: int
) -> tuple[Bool[np.ndarray, " terms"], Float[AnyArray, "levels between"]]:
    """Which columns to hold once a subject, and their values.

    None are, unless there is just one factor, its first effect is an intercept, and the values are concrete. A single
    such column, usually the intercept, would save less than it costs unless the rows are many.
    """
    none = np.zeros(fixed.shape[1], bool), None
    if len(groups) != 1 or any(isinstance(each, Tracer) for each in (fixed, groups[0].columns)):
        return none
    codes, columns, _ = groups[0]
    if columns is not None and (columns[:, 0] != 1).any():
        return none
    by_subject = np.zeros((levels, fixed.shape[1]))
    by_subject[codes] = fixed
    # Equal up to rounding, since standardising can round two equal rows differently.
    pairs = zip(np.asarray(fixed).T, by_subject.T, strict=True)
    shared = np.array([np.abs(rows - own[codes]).max() <= 1e-13 * np.abs(own).max() for rows, own in pairs])
    return (shared, by_subject[:, shared]) if shared.sum() > (len(fixed) < MANY_ROWS) else none


def _parents(inner: Codes, outer: Codes, levels: int) -> Int[np.ndarray, " levels"]:
    """For each level of `inner`, the level of `outer` in one of its rows."""
    parents = np.zeros(levels, np.int32)
    parents[inner] = outer
    return parents


def lies_within(inner: Codes, outer: Codes) -> bool:
    """Whether every level of `inner` belongs to one level of `outer`."""
    return np.array_equal(_parents(inner, outer, inner.max() + 1)[inner], outer)


def _check_shapes(
    counts: Vector, fixed: Fixed, groups: Sequence[Group], offset: Vector | None, weights: Vector | None
) -> None:
    if np.ndim(fixed) != 2 or 0 in fixed.shape:
        raise InputError(f"fixed must have shape (rows, terms), not {np.shape(fixed)}.")
    vectors = [("counts", counts), ("offset", offset), ("weights", weights), *(("codes", g.codes) for g in groups)]
    for name, values in vectors:
        if values is not None and np.shape(values) != fixed.shape[:1]:
            raise InputError(f"{name} has shape {np.shape(values)}, but fixed has {len(fixed)} rows.")
    for codes, columns, blocks in groups:
        if np.asarray(codes).dtype.kind not in "iu" or np.min(codes) < 0:
            raise InputError("A group's codes must be the integers 0, 1, 2 and so on.")
        shape = (len(fixed), 1) if columns is None else np.shape(columns)
        if len(shape) != 2 or shape[0] != len(fixed) or (blocks and sum(blocks) != shape[1]):
            raise InputError(f"A group's columns have shape {shape}; they need (rows, effects), to match its blocks.")
        if min(blocks or shape[1:]) < 1:
            raise InputError("A group needs at least one effect, and so does each of its blocks.")
