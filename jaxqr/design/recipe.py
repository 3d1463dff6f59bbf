"""The recipe: all that is needed to code new rows as the fitted rows were coded.

Its options are the user's, and a saved fit holds them. Its learned part comes from the fitted rows, and is learned
afresh when a saved fit is read.
"""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeVar

from jaxqr.design.spline import Spline
from jaxqr.formula.versions import Language

Bound = float | str | None
"""One bound on the response: a number, the name of a column, or none."""
Cluster = str | Sequence[str] | None
"""The name of one column, the names of two, or none."""
Fact = TypeVar("Fact")


@dataclass(frozen=True)
class DesignOptions:
    """The options of `fit` that shape a design. A saved fit holds each under its name here."""

    weights: str | None = None
    """The column of weights."""
    weight_type: str | None = None
    """What a weight stands for: "frequency", "sampling", or None if the user did not say."""
    exposure: str | None = None
    """The column of exposures."""
    cluster: Cluster = None
    response: str = "count"
    """The kind of response: "count" or "continuous"."""
    bounds: Sequence[Bound] | None = None
    """The lower and the upper bound. A measurement's are in the units of its column."""

    @property
    def is_measured(self) -> bool:
        return self.response == "continuous"

    @property
    def cluster_columns(self) -> list[str]:
        if self.cluster is None:
            return []
        if isinstance(self.cluster, list | tuple):
            return list(self.cluster)
        return [self.cluster]  # type: ignore[list-item]

    @property
    def required_columns(self) -> list[str]:
        """The columns of the weights, the exposure and the clusters. A bound's column is not one: it may have gaps."""
        named = [self.weights, self.exposure, *self.cluster_columns]
        return [name for name in named if name is not None]


class Levels(NamedTuple):
    """The levels that a category had in the fitted rows."""

    used: list[Any]
    declared: list[Any]
    """The levels with the unused ones among them. R counts these in a position or a code."""
    ordered: bool


class Calendar(NamedTuple):
    """How dates become periods. A date is first a number of ticks, and a period is `step` ticks."""

    unit: str
    """The length of a tick: "seconds", "days" or "months"."""
    shift: float
    """The earliest date's time of day, in seconds."""
    ahead: int = 0
    """The days to add so that all dates fall on the same day of their months."""
    start: int = 0
    """The tick of the earliest date."""
    step: int = 1


@dataclass
class Nesting:
    """What the fitted rows showed of a nested term, such as `site/ward`."""

    is_complete: bool = False
    """Whether every combination of its categories has rows."""
    cells: list[tuple[int, ...]] | None = None
    """If some combinations have no rows, the categories' codes in each of the others."""
    kept: list[str] | None = None
    """The names of the columns that those cells can estimate."""


class Aliased(NamedTuple):
    """The fixed columns that empty cells cost the fit, and how the kept columns make each of them."""

    names: list[str]
    shares: list[list[float]]
    """The coefficients of the kept columns in each dropped one, (kept, dropped)."""
    sizes: list[float]
    """The largest absolute value of each kept column."""
    tolerances: list[float]
    """How far each dropped column may lie from its combination, by rounding alone."""


class TermPosition(NamedTuple):
    """Where a term stands among some sums of terms, such as the bars of one grouping factor."""

    sum: int
    term: int


@dataclass
class Learned:
    """What the fitted rows taught. An evaluator adds each fact when it first needs it."""

    # These are keyed by a column's name.
    kinds: dict[str, str] = field(default_factory=dict)
    """How each column enters the model: as a "number", a "date" or a "category"."""
    has_codes: dict[str, bool] = field(default_factory=dict)
    holds_truths: dict[str, bool] = field(default_factory=dict)
    holds_words: dict[str, bool] = field(default_factory=dict)
    calendars: dict[str, Calendar] = field(default_factory=dict)

    # These are keyed by an expression's text.
    levels: dict[str, Levels] = field(default_factory=dict)
    argument_levels: dict[str, Levels] = field(default_factory=dict)
    """The levels of the first argument of each call such as `factor(x, labels = ...)`."""
    functions: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The centres, breaks or knots of each call such as `scale(x)` or `ns(x, 3)`. Each function names its own."""
    knots: dict[str, list[list[float]]] = field(default_factory=dict)
    """The knots of each curve of each `s()` term."""
    splines: dict[str, dict[str, Spline]] = field(default_factory=dict)
    """The splines of each `s()` term, by the names of its curves."""

    # These are keyed by a place in the formula: the fixed effects, or one factor's random effects.
    doubled: dict[str, list[TermPosition]] = field(default_factory=dict)
    """The terms in which a logical has a column for each value."""
    nestings: dict[str, dict[TermPosition, Nesting]] = field(default_factory=dict)

    origin: str | None = None
    """The instant from which all dates count their days, in ISO form. None if the model reads no date."""
    binned: set[str] = field(default_factory=set)
    """The columns whose values the formula sorts into bins."""
    aliased: Aliased | None = None


@dataclass(frozen=True)
class Recipe:
    """How a table is coded: the user's options, the version of the formula's language, and what the rows taught."""

    options: DesignOptions
    language: Language
    learned: Learned = field(default_factory=Learned)

    def copy(self) -> Self:
        """A recipe that can learn more without changing this one."""
        return deepcopy(self)


def remember(known: dict[str, Fact], key: str, learn: Callable[[], Fact]) -> Fact:
    """The fact under `key`, which is learned only if it is not known yet."""
    if key not in known:
        known[key] = learn()
    return known[key]
