"""Build a panel: arrange the rows in tiles, and the grouping factors in hierarchies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.core import Tracer
from jaxtyping import Bool, Float, Int, Real

from jaxqr.errors import InputError
from jaxqr.linalg.xla import standard_promotion
from jaxqr.panel.axes import AnyArray
from jaxqr.panel.columns import Columns
from jaxqr.panel.factor import Factor
from jaxqr.panel.tiled import Panel

DEEPEST_TILE = 12
SCATTER_COST = 1.5  # Adding one tile into its subject takes as long as this many rows.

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
) -> Panel:
    """Tile `counts` (rows,) and `fixed` (rows, terms), whose dtype the sampler follows.

    Only the groups' codes must be concrete, so this works under `jit` and `vmap`. Nothing is standardised: the
    prior acts on the columns as given, and spares those in `unpenalised`. A weight is a power on its row's working
    likelihood. With `sections`, the tiles fall into that many equal runs that share no subject, one for each device.
    """
    _check_shapes(counts, fixed, groups, offset, weights)
    dtype = fixed.dtype if fixed.dtype.kind == "f" else np.float64
    size, terms = fixed.shape
    codes = [np.asarray(group.codes) for group in groups]
    hierarchies = find_hierarchies(codes)
    # The subjects are the levels of the factor that has most. Without factors, each row is one.
    subjects = codes[hierarchies[0][0]] if hierarchies else np.arange(size)
    rows, filled, tile_codes, levels = _tile(subjects, sections)

    def tiled(
        values: Real[AnyArray, " rows *columns"], default: float = 0.0
    ) -> Float[AnyArray, "*columns depth tiles"]:
        values = np.full(size, default) if values is None else values
        return values.astype(dtype).T[..., rows]

    def factor(position: int, wider: tuple[int, ...]) -> Factor:
        group, is_subject = groups[position], position == hierarchies[0][0]
        columns = tiled(np.ones((size, 1)) if group.columns is None else group.columns)
        count = levels if is_subject else int(codes[position].max()) + 1
        parents: tuple[Int[AnyArray, " levels"], ...] = tuple(
            _parents(codes[position], codes[other], count) for other in wider
        )
        row_codes: Int[AnyArray, "depth tiles"] = None if is_subject else codes[position][rows].astype(np.int32)
        blocks = group.blocks or (len(columns),)
        return Factor(
            columns, tile_codes if is_subject else None, row_codes, parents, count, blocks, group.columns is None
        )

    factors = {
        position: factor(position, each[step + 1 :]) for each in hierarchies for step, position in enumerate(each)
    }
    shared, by_subject = _between_subjects(fixed, groups, levels)
    penalised: Bool[AnyArray, " terms"] = ~np.isin(np.arange(terms), unpenalised)
    return Panel(
        counts=tiled(counts),
        offset=tiled(offset),
        weights=tiled(weights, 1.0) * filled,
        within=Columns.of(tiled(fixed[:, ~shared] if shared.any() else fixed)),
        between=Columns.of(by_subject.astype(dtype).T) if shared.any() else None,
        penalised=penalised,
        factors=tuple(factors[position] for position in range(len(groups))),
        rows=rows,
        nests=hierarchies,
        order=tuple(np.argsort(shared, kind="stable").tolist()),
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
    such column, usually the intercept, would save less than it costs.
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
    return (shared, by_subject[:, shared]) if shared.sum() > 1 else none


def _parents(inner: Codes, outer: Codes, levels: int) -> Int[np.ndarray, " levels"]:
    """For each level of `inner`, the level of `outer` in one of its rows."""
    parents = np.zeros(levels, np.int32)
    parents[inner] = outer
    return parents


def lies_within(inner: Codes, outer: Codes) -> bool:
    """Whether every level of `inner` belongs to one level of `outer`."""
    return np.array_equal(_parents(inner, outer, inner.max() + 1)[inner], outer)


def _best_depth(sizes: Int[np.ndarray, " levels"]) -> int:
    """The cheapest depth for subjects of these sizes. Deep tiles need more padding, and shallow ones a scatter."""

    def cost(depth: int) -> float:
        tiles = int((-(-sizes // depth)).sum())
        return tiles * (depth + (SCATTER_COST if sizes.max() > depth else 0))

    return min(range(1, DEEPEST_TILE + 1), key=cost)


class _Tiling(NamedTuple):
    rows: Int[AnyArray, "depth tiles"]
    """The row at each place. The padding repeats row zero, so that its arithmetic stays finite."""
    filled: Bool[np.ndarray, "depth tiles"]
    tile_codes: Int[AnyArray, "sections tiles_in_section"] | None
    levels: int
    """The number of subjects, rounded up to a multiple of the sections."""


def _tile(subjects: Codes, sections: int) -> _Tiling:
    """Give each subject at least one tile, in order, and pad every section to the width of the widest."""
    per_section = -(-(int(subjects.max()) + 1) // sections)
    sizes = np.bincount(subjects, minlength=per_section * sections)
    depth = _best_depth(sizes)
    tiles = np.maximum(-(-sizes // depth), 1).reshape(sections, per_section)
    width = int(tiles.sum(axis=1).max())
    first_tile = (tiles.cumsum(axis=1) - tiles + width * np.arange(sections)[:, None]).ravel()

    # A subject's rows fill its tiles from top to bottom, one tile after another.
    order = np.argsort(subjects, kind="stable")
    owner = subjects[order]
    rank = np.arange(len(order)) - (sizes.cumsum() - sizes)[owner]
    place = (rank % depth, first_tile[owner] + rank // depth)
    rows, filled = np.zeros((depth, sections * width), np.int32), np.zeros((depth, sections * width), bool)
    rows[place], filled[place] = order, True
    if width == per_section:
        return _Tiling(rows, filled, None, len(sizes))
    # A tile with no rows adds zero to whichever subject it is given.
    codes = np.full(sections * width, per_section - 1, np.int32)
    codes[place[1]] = owner % per_section
    return _Tiling(rows, filled, codes.reshape(sections, width), len(sizes))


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
