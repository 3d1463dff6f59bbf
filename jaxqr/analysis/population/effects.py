"""The table of each arm's quantiles or chances in the population, and of each pair's difference or ratio."""

from collections.abc import Callable, Iterator, Mapping
from itertools import combinations, product
from math import comb, prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxqr.analysis.inference.clusters import Clusters, subjects
from jaxqr.analysis.inference.comparing import arms_of, as_ratios, at_once, check_pair_count, check_positive, pair_label
from jaxqr.analysis.inference.intervals import Intervals, t_inference
from jaxqr.analysis.inference.two_way import combined_sources
from jaxqr.analysis.population.arms import Arm, ArmEstimates, ArmModel
from jaxqr.analysis.population.rows import StandardRows, standard_rows
from jaxqr.analysis.prediction.averaged_rows import heading_for, rows_over, settings_in
from jaxqr.analysis.prediction.probabilities import as_at_most
from jaxqr.analysis.prediction.rounding import cell_tops
from jaxqr.analysis.prediction.scales import transformation_to
from jaxqr.design import Design, Rows, build_rows
from jaxqr.design.columns import label
from jaxqr.design.columns.levels import match
from jaxqr.errors import InputError, warn

RESULT_COLUMNS = ("quantile", "above", "contrast", "estimate", "se", "lower", "upper", "p_value")
FEWEST_BEYOND = 5
"""An arm gets a warning if fewer of its rows lie beyond a quantile or a threshold."""
FEWEST_CLUSTERS = 10
"""An arm gets a warning if it has fewer clusters."""
LEAST_SEEN = 0.4
"""An arm gets a warning if a smaller share of it was seen."""

MakeModel = Callable[[Rows, np.ndarray, np.ndarray], ArmModel]
"""A function that makes an arm's model from its rows, the weights of their m, and those of the unseen rows' D."""


class Estimand(NamedTuple):
    """What is asked of each arm, and of each pair."""

    kind: str
    """Either "quantile" or "above"."""
    targets: np.ndarray
    """The quantile levels, or the thresholds."""
    scale: str
    compare: str


def population_effects(
    intervals: Intervals,
    make_model: MakeModel,
    variable: str,
    estimand: Estimand,
    at: Mapping[str, Any] | None,
    over: Any,
    confidence: float,
    *,
    simultaneous: bool,
) -> pd.DataFrame:
    """Tabulate the arms and their pairs in each *cell*, which is one combination of the values in `at`."""
    design = intervals.clusters.design
    values = arms_of(design, variable)
    grid = settings_in(design, at)
    _check(design, variable, grid, len(values))
    is_over = rows_over(design, over)
    intervals.check_finite("population effects")

    ways = [each.clusters for each in intervals.ways]
    tables = []
    for cell in product(*grid.values()):
        setting = dict(zip(grid, cell, strict=True))
        rows = standard_rows(design, setting, is_over)
        arms = [_arm(design, ways, make_model, rows, variable, each) for each in values]
        found = [_estimates(arm, estimand) for arm in arms]
        for value, arm, estimates in zip(values, arms, found, strict=True):
            where = ", ".join(f"{name} = {label(each)}" for name, each in {variable: value, **setting}.items())
            warn(*_doubts(arm, estimand, estimates, where))

        shown = {heading_for(name, "at", RESULT_COLUMNS): each for name, each in setting.items()}
        for contrast, columns in _contrasts(values, arms, found, estimand, confidence, simultaneous):
            tables.append(pd.DataFrame({estimand.kind: estimand.targets, **shown, "contrast": contrast, **columns}))

    table = pd.concat(tables).sort_values(estimand.kind, kind="stable", ignore_index=True)
    degrees = table.pop("df")
    table.attrs = {"interval": intervals.description, "level": confidence}
    if simultaneous and len(estimand.targets) > 1:
        what = "quantiles" if estimand.kind == "quantile" else "thresholds"
        table.attrs["interval"] += f", each contrast's simultaneous over the {len(estimand.targets)} {what}"
        table.attrs |= {"simultaneous": True, "df": float(degrees.median())}
    return table


def _check(design: Design, variable: str, grid: Mapping[str, list[Any]], arms: int) -> None:
    if variable in grid:
        raise InputError(f"{variable!r} is what is compared, so it cannot be in at too.")
    cells = prod(map(len, grid.values()))
    check_pair_count(cells * comb(arms, 2))
    for each in design.parsed.derived:
        reads_variable = variable in design.parsed.underlying(each.sources)
        is_lagged_response = each.steps is not None and design.parsed.reads_response(each.sources)
        if reads_variable or is_lagged_response:
            raise InputError(
                f"{each.name} would itself change with {variable}, so the rows cannot be moved to another arm. "
                "Fit a model without it."
            )


def _arm(
    design: Design,
    ways: list[Clusters],
    make_model: MakeModel,
    rows: StandardRows,
    variable: str,
    value: Any,
) -> Arm:
    """Set up one arm. Its residuals are those of its rows in the population or, if that has none, of all its rows."""
    population = rows.weights * rows.is_over
    is_own = match(rows.frame[variable], pd.Index([value])) == 0
    own = population * is_own
    if not own.any():
        own = rows.weights * is_own
    if not population.any() or not own.any():
        lacking = f"{variable} = {label(value)}" if population.any() else "what over asks for"
        raise InputError(f"None of the rows that are nearest to the values in at has {lacking}.")
    population = population / population.sum()
    own = own / own.sum()
    coded = build_rows(design, rows.frame.assign(**{variable: value}))
    warn(*coded.doubts)
    model = make_model(coded, population - own, own * ~rows.is_seen)
    return Arm(design, ways, rows, population, own, model)


def _estimates(arm: Arm, estimand: Estimand) -> ArmEstimates:
    transformation = transformation_to(arm.design, estimand.scale)
    falls = bool(transformation and transformation.falls)
    if estimand.kind == "quantile":
        restore = transformation.invert if transformation else np.asarray
        levels = 1 - estimand.targets if falls else estimand.targets
        found = arm.quantiles(levels, restore)
        return found._replace(values=found.values.clip(*_possible(arm.design, estimand.scale)))
    thresholds = as_at_most(arm.design, estimand.targets, estimand.scale)
    at_most = arm.chances(cell_tops(arm.design, thresholds))
    if falls:
        return at_most
    return ArmEstimates(1 - at_most.values, [-each for each in at_most.sources], at_most.degrees)


def _doubts(arm: Arm, estimand: Estimand, estimates: ArmEstimates, where: str) -> Iterator[str]:
    seen = arm.rows.sources[arm.rows.is_seen & (arm.own > 0)]
    if not len(seen):
        yield f"No fitted row has {where}, so those estimates rest on the model alone."
        return
    share = arm.own @ arm.rows.is_seen
    if share < LEAST_SEEN:
        yield f"Only {share:.0%} of that arm was seen with {where}, so those estimates rest mostly on the model."
    if round(arm.clusters) < FEWEST_CLUSTERS:
        yield (
            f"The rows with {where} count as only {arm.clusters:.0f} of the levels of {arm.ways[0].units.name}, so "
            "their intervals may be too narrow."
        )
    shares = estimand.targets if estimand.kind == "quantile" else estimates.values
    rows = arm.design.weights[seen].sum() if subjects(arm.design).name == "row" else len(seen)
    rows_beyond = max(rows, len(seen)) * np.minimum(shares, 1 - shares)
    is_thin = rows_beyond < FEWEST_BEYOND - 1e-9
    if is_thin.any():
        what = "quantile" if estimand.kind == "quantile" else "the threshold"
        listed = ", ".join(f"{each:g}" for each in estimand.targets[is_thin][:5])
        yield (
            f"Fewer than {FEWEST_BEYOND} of the rows with {where} lie beyond {what} {listed}, so those intervals may "
            "be too narrow."
        )


def _contrasts(
    values: list[Any],
    arms: list[Arm],
    found: list[ArmEstimates],
    estimand: Estimand,
    confidence: float,
    simultaneous: bool,
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the label and the columns of each arm, and then of each pair. An arm alone has no p-value."""

    def inferred(estimates: ArmEstimates) -> dict[str, Any]:
        sources = combined_sources(estimates.sources)
        if simultaneous and len(sources) > 1:
            columns = at_once(estimates.values, sources, estimates.degrees, confidence)
        else:
            columns = t_inference(estimates.values, np.sum(sources**2, axis=1), estimates.degrees, confidence)
        return columns | {"df": estimates.degrees}

    for value, arm, estimates in zip(values, arms, found, strict=True):
        columns = inferred(estimates) | {"p_value": np.nan}
        if estimand.kind == "above":
            columns |= _wilson_bounds(columns, arm.clusters, confidence)
        else:
            least, greatest = _possible(arm.design, estimand.scale)
            for end in ("lower", "upper"):
                columns[end] = np.clip(columns[end], least, greatest)
        yield label(value), columns

    if estimand.compare == "ratio":
        for value, estimates in zip(values, found, strict=True):
            check_positive(estimates.values, label(value))
        found = [_logarithm(each) for each in found]
    for first, second in combinations(range(len(values)), 2):
        columns = inferred(_difference(found[second], found[first]))
        name = pair_label(values[second], values[first], estimand.compare)
        yield name, as_ratios(columns) if estimand.compare == "ratio" else columns


def _possible(design: Design, scale: str) -> np.ndarray:
    """The least and the greatest that a quantile can be."""
    limits = design.limits_of(design)
    lower, upper = (-np.inf, np.inf) if limits is None else limits
    least = np.min(lower)
    greatest = np.max(upper)
    if not design.is_measured:
        return np.array([max(least, 0), greatest + 1])
    ends = np.array([least, greatest])
    transformation = transformation_to(design, scale)
    return np.sort(transformation.invert(ends)) if transformation else ends


def _logarithm(estimates: ArmEstimates) -> ArmEstimates:
    sources = [each / estimates.values[:, None] for each in estimates.sources]
    return ArmEstimates(np.log(estimates.values), sources, estimates.degrees)


def _difference(one: ArmEstimates, other: ArmEstimates) -> ArmEstimates:
    """One arm's estimates less the other's, with Welch's degrees of freedom from the first way of clustering."""
    variance = np.sum(one.sources[0] ** 2, axis=1) + 1e-300
    other_variance = np.sum(other.sources[0] ** 2, axis=1) + 1e-300
    total = variance + other_variance
    degrees = 1 / ((variance / total) ** 2 / one.degrees + (other_variance / total) ** 2 / other.degrees)
    sources = list(map(np.subtract, one.sources, other.sources))
    return ArmEstimates(one.values - other.values, sources, degrees)


def _wilson_bounds(columns: dict[str, Any], clusters: float, confidence: float) -> dict[str, np.ndarray]:
    """Wilson's intervals for chances, as if each were a share of a sample whose size would give it its error."""
    chances = columns["estimate"]
    errors = columns["se"]
    variances = chances * (1 - chances)
    is_informative = (variances > 0) & (errors > 0)
    errors = np.where(is_informative, errors, 1)
    sizes = np.where(is_informative, variances / errors**2, clusters)
    single = special.stdtrit(columns["df"], (1 + confidence) / 2)
    critical = np.where(is_informative, (columns["upper"] - chances) / errors, single)
    pull = critical**2 / sizes
    middle = (chances + pull / 2) / (1 + pull)
    reach = np.sqrt(pull * variances + pull**2 / 4) / (1 + pull)
    return {"lower": (middle - reach).clip(0, 1), "upper": (middle + reach).clip(0, 1)}
