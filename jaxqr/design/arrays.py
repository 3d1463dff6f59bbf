"""What a formula makes of a table: arrays and their labels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxqr.design.grid import RoundingGrid
from jaxqr.design.recipe import DesignOptions, Learned, Recipe
from jaxqr.design.scaling import FINEST, Responses, Scaling
from jaxqr.design.spline import Spline
from jaxqr.formula import Formula
from jaxqr.formula.expressions import Variable


@dataclass(frozen=True, eq=False)
class Units:
    """A partition of the rows, such as the subjects."""

    name: str
    levels: pd.Index
    """The labels in the user's own type, in an order that does not depend on the order of the rows."""
    codes: np.ndarray
    """Each row's position in `levels`, or -1 for a level that the fit never saw."""
    peers: np.ndarray | None = field(default=None, kw_only=True)
    """Numbers that two new rows share if they name the same level, seen or not."""


@dataclass(frozen=True, eq=False)
class Grouping(Units):
    """A grouping factor with all of its random effects."""

    columns: np.ndarray
    """Random-effect covariates, (rows, len(terms))."""
    terms: tuple[str, ...]
    blocks: tuple[int, ...]
    """Sizes of the runs of columns whose effects correlate: (2,) for `(1 + x | g)`, (1, 1) for `(1 + x || g)`."""


class Smooth(NamedTuple):
    """One curve of an `s()` term, and where its columns lie among the fixed ones."""

    name: str
    """The term's name, followed by the level if it has a `by`."""
    term: Variable
    spline: Spline
    straight: tuple[int, ...]
    """The column of its straight line, or none if it is cyclic."""
    wiggly: range
    """The columns that have a penalty."""
    shifts: tuple[int, ...]
    """The columns of its `by`, which move it up and down."""

    @property
    def columns(self) -> list[int]:
        """The positions of the curve's fixed columns, in the spline's order."""
        return [*self.straight, *self.wiggly]


class WithoutPast(NamedTuple):
    """How many rows were dropped only for want of an earlier row."""

    first: int
    """The number that come first in their subject."""
    gaps: int
    """The number that follow a gap in time."""


@dataclass(frozen=True, eq=False)
class Rows:
    """The right-hand side of a formula, evaluated."""

    index: pd.Index
    fixed: np.ndarray
    """Fixed-effect covariates, (rows, terms)."""
    offset: np.ndarray
    groupings: tuple[Grouping, ...]
    bounds: np.ndarray | None = field(default=None, kw_only=True)
    """The lower and upper bounds, (2, rows), on the scale of the left side. They are infinite where a row has none."""
    doubts: tuple[str, ...] = field(default=(), kw_only=True)
    """Warnings for whoever asks about these rows."""


@dataclass(frozen=True, eq=False)
class Design(Rows):
    """The rows that a model is fitted to."""

    formula: str
    response: str
    y: np.ndarray
    """The counts or measurements: the value of the formula's left side."""
    scaling: Scaling
    weights: np.ndarray
    terms: tuple[str, ...]
    term_of: tuple[str, ...]
    """The term of the formula that made each fixed column: "g:x" for "g[T.b]:x"."""
    constant: tuple[int, ...]
    """The fixed columns that sum to one: the intercept, the dummies that stand in for it, or none."""
    margins: tuple[tuple[int, ...], ...]
    """The columns of the simpler terms inside each fixed column: x and g for x:g, x for I(x^2)."""
    of_large_categories: tuple[int, ...]
    """The fixed columns that code a category of many levels, such as a dummy for each subject."""
    covariates: tuple[str, ...]
    """The columns of `frame` that the fixed terms and random slopes read."""
    predictors: tuple[str, ...]
    """The columns that a prediction reads: covariates, offsets, exposure, bounds, and the means of `within`."""
    identifiers: tuple[str, ...]
    """The columns that place a new row among the others: the grouping factors', and those behind derived columns."""
    offsets: tuple[str, ...]
    """What the formula has inside each `offset()`."""
    optional: frozenset[str]
    """The columns that may hold missing values, because the formula deals with them."""
    clusters: tuple[Units, ...]
    """The clusters that the user named: none, one, or two of which neither lies within the other."""
    frame: pd.DataFrame
    """The columns that the model reads, derived ones such as a lag included, in the rows that it kept."""
    history: pd.DataFrame | None
    """The columns that `lag` and `first` read, in every row of the table."""
    dropped: int
    """How many rows were dropped for want of a value."""
    without_past: WithoutPast | None
    """How many of the dropped rows lacked only an earlier row. None if a saved fit does not say."""
    recipe: Recipe
    parsed: Formula
    smooths: tuple[Smooth, ...] = ()
    grid: RoundingGrid | None = None
    """What a rounded column can hold, if the left side transforms it into cells of unequal widths."""

    @property
    def options(self) -> DesignOptions:
        """The options that the design was built with, such as the column of weights and their type."""
        return self.recipe.options

    @property
    def learned(self) -> Learned:
        """What the fitted rows taught, such as each column's kind and the origin of dates."""
        return self.recipe.learned

    @property
    def aliased_terms(self) -> list[str]:
        """The fixed columns that were left out because some cell of their interaction is empty."""
        return [] if self.learned.aliased is None else self.learned.aliased.names

    @property
    def cluster(self) -> Units | None:
        """The first of the named clusters, which are the subjects of a model without random effects."""
        return self.clusters[0] if self.clusters else None

    @property
    def named_units(self) -> list[Units]:
        """The grouping factors and the named clusters, each once."""
        return list({each.name: each for each in (*self.groupings, *self.clusters)}.values())

    @property
    def plain(self) -> int:
        """How many fixed columns come before the smooths' wiggly ones."""
        return self.smooths[0].wiggly.start if self.smooths else len(self.terms)

    @property
    def straightened(self) -> Self:
        """The design without its wiggly columns, and so of full rank."""
        if not self.smooths:
            return self
        plain = slice(self.plain)
        return replace(
            self,
            fixed=self.fixed[:, plain],
            terms=self.terms[plain],
            term_of=self.term_of[plain],
            margins=self.margins[plain],
            smooths=(),
        )

    @property
    def is_shown(self) -> np.ndarray:
        """Which fixed columns have a row of their own in a table. A smooth's columns mean nothing one by one."""
        return ~self._marked([column for smooth in self.smooths for column in smooth.columns])

    @property
    def shown_terms(self) -> tuple[str, ...]:
        return tuple(self.terms[at] for at in np.flatnonzero(self.is_shown))

    @property
    def is_folded(self) -> np.ndarray:
        """Which fixed columns have a row in the summary, but share one line with the rest of their term in print."""
        return self.is_shown & self._marked(self.of_large_categories)

    @property
    def printed_terms(self) -> tuple[str, ...]:
        """The names of the fixed columns that have a line of their own in print."""
        return tuple(self.terms[at] for at in np.flatnonzero(self.is_shown & ~self.is_folded))

    @property
    def wiggly(self) -> np.ndarray:
        """Which columns each smooth's SD governs, (smooths, terms)."""
        masks = [self._marked(smooth.wiggly) for smooth in self.smooths]
        return np.array(masks, bool).reshape(-1, len(self.terms))

    @property
    def is_measured(self) -> bool:
        return self.scaling.is_measured

    @property
    def noun(self) -> str:
        """What a message calls one response."""
        return "measurement" if self.is_measured else "count"

    @property
    def standardised(self) -> np.ndarray:
        """The left side in a sampler's units."""
        return self.scaling.standardise(self.y, self.offset)

    @property
    def censoring(self) -> np.ndarray | None:
        """Each row's censoring: -1 at its lower limit, 1 at its upper, and 0 between. None if there are no limits."""
        return self._censoring_of(self.y, self)

    @property
    def is_censored(self) -> bool:
        """Whether any row is at a limit."""
        return self.censoring is not None and bool(self.censoring.any())

    @property
    def origin(self) -> np.ndarray:
        """The fixed effects that put every row at the response's origin."""
        return self.scaling.origin * self._marked(self.constant)

    @cached_property
    def responses(self) -> Responses:
        return self.responses_of(self.y, self)

    def responses_of(self, y: np.ndarray, rows: Rows) -> Responses:
        """What a sampler sees of these rows, whose left side is `y`."""
        scaling = self.scaling
        censoring = self._censoring_of(y, rows)
        if self.grid is None:
            resolution = np.array(scaling.resolution) if self.is_measured else None
            return Responses(scaling.standardise(y, rows.offset), resolution, censoring)
        y = y.clip(*self.grid.limits)  # A further row may lie beyond.
        bottom, top = self.grid.cells(y)
        if censoring is not None:
            # An open cell has only its inner end. The paper's model needs two, and takes that end's mirror image.
            bottom = np.where(censoring < 0, np.minimum(2 * y - top, top), bottom)
            top = np.where(censoring > 0, np.maximum(2 * y - bottom, bottom), top)
        widths = np.maximum((top - bottom) / scaling.unit, FINEST)
        return Responses(scaling.standardise((bottom + top) / 2, rows.offset), widths, censoring)

    def limits_of(self, rows: Rows) -> np.ndarray | None:
        """The least and the greatest left side that each row's bounds and the grid allow, (2, rows)."""
        if self.grid is None:
            return rows.bounds
        if rows.bounds is None:
            return np.repeat(self.grid.limits[:, None], len(rows.index), axis=1)
        return rows.bounds.clip(*self.grid.limits)

    def _censoring_of(self, y: np.ndarray, rows: Rows) -> np.ndarray | None:
        limits = self.limits_of(rows)
        if limits is None:
            return None
        censoring = censoring_of(y, limits, of_counts=not self.is_measured)
        if rows.bounds is None and not censoring.any():  # The grid's limits count only if some row reaches them.
            return None
        return censoring

    def _marked(self, columns: Sequence[int]) -> np.ndarray:
        """A mask of the fixed columns that is true at these positions."""
        return np.isin(np.arange(len(self.terms)), columns)


def censoring_of(y: np.ndarray, bounds: np.ndarray, *, of_counts: bool) -> np.ndarray:
    """Each row's censoring: -1 at its lower bound, 1 at its upper, and 0 between."""
    lower, upper = bounds
    is_at_lower = y <= lower
    if of_counts:
        is_at_lower = is_at_lower & (lower != 0)  # No count lies under zero, so a bound there hides nothing.
    return (y >= upper).astype(np.float32) - is_at_lower
