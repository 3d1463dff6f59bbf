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
"""From this many rows, even one column is worth holding once a subject."""
LOOSE_DEPTH = 4
"""How many rows stand in for a subject, in a panel without factors."""

Codes = Int[np.ndarray, " rows"]
Vector = Real[AnyArray, " rows"]
Fixed = Real[AnyArray, "rows terms"]


class Group(NamedTuple):
    """A grouping factor, for `make_panel`."""

    codes: Codes
    """Each row's level: 0, 1, 2 and so on."""
    columns: Real[AnyArray, "rows effects"] | None = None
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

    Examples:
        Three subjects with two visits each, an intercept, a slope in time, and a random intercept:

        >>> import numpy as np
        >>> counts = np.array([0, 2, 1, 5, 3, 4])
        >>> fixed = np.column_stack([np.ones(6), [0, 1, 0, 1, 0, 1]])
        >>> subjects = jaxqr.core.Group(np.array([0, 0, 1, 1, 2, 2]))
        >>> panel = jaxqr.core.make_panel(counts, fixed, [subjects], unpenalised=[0])
        >>> panel.terms, panel.factors[0].levels
        (2, 3)
    """
    _check_shapes(counts, fixed, groups, offset, weights)
    dtype = fixed.dtype if fixed.dtype.kind == "f" else np.float64
    used = fixed.shape[1]
    if spare:
        fixed = np.pad(fixed, ((0, 0), (0, spare)))
    size, terms = fixed.shape
    codes = [np.asarray(group.codes) for group in groups]
    hierarchies = find_hierarchies(codes)
    # The subjects are the levels of the factor that has most. Without factors, any rows may share a tile.
    subjects = codes[hierarchies[0][0]] if hierarchies else np.arange(size) // LOOSE_DEPTH
    tiling = tile(subjects, sections, padded)
    rows = tiling.rows

    def tiled(
        values: Real[AnyArray, " rows *columns"] | None, default: float = 0.0
    ) -> Float[AnyArray, "*columns depth tiles"]:
        values = np.full(size, default) if values is None else values
        return values.astype(dtype).T.take(rows, axis=-1)

    def make_factor(position: int, wider: tuple[int, ...]) -> Factor:
        group = groups[position]
        own_codes: AnyArray = codes[position]
        is_subject = position == hierarchies[0][0]
        columns = tiled(np.ones((size, 1)) if group.columns is None else group.columns)
        occupied: Float[AnyArray, ""] = np.array(own_codes.max() + 1, dtype)
        if is_subject:
            levels = tiling.levels
        elif padded:
            levels = padded_size(int(occupied))
        else:
            levels = int(occupied)
        parents: tuple[AnyArray, ...] = tuple(_parents(own_codes, codes[other], levels) for other in wider)
        return Factor(
            columns=columns,
            bundle_codes=tiling.bundle_codes if is_subject else None,
            row_codes=None if is_subject else own_codes[rows].astype(np.int32),
            parents=parents,
            occupied=occupied,
            levels=levels,
            blocks=group.blocks or (len(columns),),
            intercept_only=group.columns is None,
        )

    factors = {}
    for hierarchy in hierarchies:
        for rank, position in enumerate(hierarchy):
            factors[position] = make_factor(position, wider=hierarchy[rank + 1 :])

    # Some columns are held apart from the `within` ones: as the codes of large categories, or else once a subject.
    is_wide = terms > MOST_TERMS_MULTIPLIED and sections == 1 and not isinstance(fixed, Tracer)
    dummy_positions, dummies = find_dummies(np.asarray(fixed, dtype), rows) if is_wide else ([], None)
    is_lone_intercept = len(groups) == 1 and groups[0].columns is None
    if dummies and is_lone_intercept:
        dummies = with_pairs(dummies, np.where(tiling.filled, subjects[rows], -1), padded)
    is_between = np.zeros(terms, bool)
    between = None
    # Which columns lie between subjects is part of the shape, which spare columns are there to keep.
    if not dummies and spare is None and _can_hold_between(fixed, groups):
        is_between, by_subject = _between_subjects(fixed, groups[0].codes, tiling.levels)
        if is_between.any():
            between = Columns.of(by_subject[:, is_between].astype(dtype).T)
    apart = is_between | np.isin(np.arange(terms), dummy_positions)
    is_spare: Bool[AnyArray, " terms"] = np.arange(terms) >= used
    penalised: Bool[AnyArray, " terms"] = ~np.isin(np.arange(terms), unpenalised) & ~is_spare
    return Panel(
        counts=tiled(counts),
        offset=tiled(offset),
        weights=tiled(weights, default=1.0) * tiling.filled,
        within=Columns.of(tiled(fixed[:, ~apart] if apart.any() else fixed)),
        between=between,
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
    most_levels_first = sorted(range(len(codes)), key=lambda position: -codes[position].max())
    for position in most_levels_first:
        for hierarchy in hierarchies:
            widest = hierarchy[-1]
            if is_nested_in(codes[widest], codes[position]):
                hierarchy.append(position)
                break
        else:
            hierarchies.append([position])
    return tuple(map(tuple, hierarchies))


def _can_hold_between(fixed: Fixed, groups: Sequence[Group]) -> bool:
    """Whether there is just one factor, its first effect is an intercept, and the values are concrete."""
    if len(groups) != 1:
        return False
    columns = groups[0].columns
    if isinstance(fixed, Tracer) or isinstance(columns, Tracer):
        return False
    return columns is None or bool((columns[:, 0] == 1).all())


def _between_subjects(
    fixed: Fixed, codes: Codes, levels: int
) -> tuple[Bool[np.ndarray, " terms"], Float[np.ndarray, "levels terms"]]:
    """Which columns to hold once a subject, and each subject's value of every column.

    A single such column, usually the intercept, would save less than it costs unless the rows are many.
    """
    by_subject = np.zeros((levels, fixed.shape[1]))
    by_subject[codes] = fixed
    is_between = np.zeros(fixed.shape[1], bool)
    for position, column in enumerate(np.asarray(fixed).T):
        own = by_subject[:, position]
        # Equal up to rounding, since standardising can round two equal rows differently.
        is_between[position] = np.abs(column - own[codes]).max() <= 1e-13 * np.abs(own).max()
    if is_between.sum() == 1 and len(fixed) < MANY_ROWS:
        is_between[:] = False
    return is_between, by_subject


def _parents(inner: Codes, outer: Codes, levels: int) -> Int[np.ndarray, " levels"]:
    """The level of `outer` that each level of `inner` has in one of its rows."""
    parents = np.zeros(levels, np.int32)
    parents[inner] = outer
    return parents


def is_nested_in(inner: Codes, outer: Codes) -> bool:
    """Whether every level of `inner` belongs to one level of `outer`."""
    parents = _parents(inner, outer, int(inner.max()) + 1)
    return np.array_equal(parents[inner], outer)


def _check_shapes(
    counts: Vector, fixed: Fixed, groups: Sequence[Group], offset: Vector | None, weights: Vector | None
) -> None:
    if np.ndim(fixed) != 2 or 0 in fixed.shape:
        raise InputError(f"fixed must have shape (rows, terms), not {np.shape(fixed)}.")
    vectors = [("counts", counts), ("offset", offset), ("weights", weights)]
    vectors += [("codes", group.codes) for group in groups]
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
