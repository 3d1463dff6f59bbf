"""A formula and a table to a design, and new rows to the same columns."""

import ast
import copy
import warnings
from collections import Counter

import numpy as np
import pandas as pd

from jaxqr.checks import choice
from jaxqr.design.arrays import Design, Rows, Units
from jaxqr.design.columns import as_numbers, refuse, row_name
from jaxqr.design.evaluate import Evaluator
from jaxqr.design.groupings import build_groupings, fitted_units, matched_units
from jaxqr.design.matrix import build_matrix
from jaxqr.design.rank import check_rank
from jaxqr.design.structure import constant_columns, margins
from jaxqr.design.weights import WEIGHT_TYPES, read_weights
from jaxqr.errors import InputError, JaxqrWarning
from jaxqr.formula import Formula, parse_formula
from jaxqr.formula.expressions import Variable
from jaxqr.formula.names import require_column


def build_design(
    formula: str,
    frame: pd.DataFrame,
    *,
    weights: str | None = None,
    exposure: str | None = None,
    cluster: str | None = None,
    weight_type: str | None = None,
) -> Design:
    """Check and code the rows that a model is fitted to. `weights`, `exposure` and `cluster` name columns."""
    headers = list(map(str, frame.columns))
    parsed = parse_formula(formula, headers)
    if cluster is not None and parsed.bars:
        raise InputError("cluster is for a model without random effects. Remove it, or the formula's (... | g) terms.")
    if weight_type is not None and choice("weight_type", weight_type, WEIGHT_TYPES) and weights is None:
        raise InputError("weight_type is for a model with weights. Name their column too, or leave it out.")
    weights = _option("weights", weights, headers)
    exposure = _option("exposure", exposure, headers)
    cluster = _option("cluster", cluster, headers)

    read = {*parsed.columns, weights, exposure, cluster}
    frame = _select(frame, {header: header for header in headers if header in read})
    frame, dropped = _complete_rows(frame if weights is None else _weighted_rows(frame, weights))
    row_weights = np.ones(len(frame)) if weights is None else read_weights(frame[weights], weight_type)

    recipe = {"weights": weights, "weight_type": weight_type, "exposure": exposure, "cluster": cluster}
    evaluator = Evaluator(frame, recipe, None if weights is None or weight_type == "sampling" else row_weights)
    counts = _counts(parsed.response, evaluator)
    groupings = build_groupings(parsed.bars, evaluator, lambda identifiers: fitted_units(frame, identifiers))
    fixed = build_matrix(parsed.fixed, evaluator)
    offset = _offset(parsed, evaluator)

    name, uses = Counter(fixed.names).most_common(1)[0]
    if uses > 1:
        raise InputError(f"Two fixed effects would both be named {name!r}. Rename the column.")
    check_rank(fixed.values, fixed.names, "fixed effects")
    for grouping in groupings:
        check_rank(grouping.columns, grouping.terms, f"random effects of {grouping.name!r}")

    return Design(
        index=frame.index,
        fixed=fixed.values,
        offset=offset,
        groupings=groupings,
        formula=formula,
        response=parsed.response.name,
        counts=counts,
        weights=row_weights,
        terms=fixed.names,
        constant=constant_columns(fixed),
        margins=margins(fixed),
        covariates=parsed.covariates,
        predictors=tuple(name for name in dict.fromkeys([*parsed.predictors, exposure]) if name is not None),
        identifiers=parsed.identifiers,
        cluster=None if cluster is None else fitted_units(frame, (cluster,)),
        frame=frame,
        dropped=dropped,
        recipe=recipe,
    )


def build_rows(design: Design, new_frame: pd.DataFrame) -> Rows:
    """Code new rows as the fitted rows were coded. No row is dropped; a subject that the fit never saw gets code -1."""
    parsed = parse_formula(design.formula, design.frame.columns)
    headers = list(map(str, new_frame.columns))
    frame = _select(new_frame, {name: require_column(name, headers, "The new table") for name in design.predictors})
    for name, column in frame.items():
        if (missing := column.isna().to_numpy()).any():
            place = row_name(frame.index, int(missing.argmax()))
            raise InputError(f"Column {name!r}, {place}: the value is missing. Fill it in, or leave the row out.")

    known = {grouping.name: grouping for grouping in design.groupings}

    def find_units(identifiers: tuple[str, ...]) -> Units:
        return matched_units(new_frame, design.frame, known[":".join(identifiers)], identifiers)

    evaluator = Evaluator(frame, copy.deepcopy(design.recipe))
    fixed = build_matrix(parsed.fixed, evaluator).values
    return Rows(frame.index, fixed, _offset(parsed, evaluator), build_groupings(parsed.bars, evaluator, find_units))


def _option(option: str, name: str | None, headers: list[str]) -> str | None:
    if name is None:
        return None
    if not isinstance(name, str):
        raise InputError(f"{option} must be the name of a column, not {type(name).__name__}. Add it to the table.")
    return require_column(name, headers, f"For {option}: the table")


def _select(frame: pd.DataFrame, headers: dict[str, str]) -> pd.DataFrame:
    """A copy of the columns whose headers are the values, named by the keys."""
    positions = {str(header): position for position, header in enumerate(frame.columns)}
    selected = frame.take([positions[header] for header in headers.values()], axis=1).copy()
    selected.columns = pd.Index(list(headers))
    return selected


def _weighted_rows(frame: pd.DataFrame, weights: str) -> pd.DataFrame:
    """Leave out the rows of weight 0, as if they had never been there."""
    present = frame[weights].notna().to_numpy()
    values = np.ones(len(frame))
    values[present] = as_numbers(frame[weights][present])
    refuse(frame[weights], values < 0, "is a negative weight. Weights must be 0 or more.")
    if len(frame) and not values.any():
        raise InputError(f"There are no rows to fit: every weight in column {weights!r} is 0.")
    return frame[values > 0]


def _complete_rows(frame: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    if not len(frame):
        raise InputError("The table has no rows.")
    missing = frame.isna().to_numpy()
    incomplete = missing.any(axis=1)
    if not (dropped := int(incomplete.sum())):
        return frame, 0
    counts = zip(frame.columns, missing.sum(axis=0), strict=True)
    where = ", ".join(f"{count:,} in {name!r}" for name, count in counts if count)
    if dropped == len(frame):
        raise InputError(f"There are no rows to fit: every row has a missing value ({where}).")
    rows = "row" if dropped == 1 else "rows"
    warnings.warn(
        f"Dropped {dropped:,} {rows} of {len(frame):,} with missing values: {where}.", JaxqrWarning, stacklevel=3
    )
    return frame[~incomplete], dropped


def _counts(response: Variable, evaluator: Evaluator) -> np.ndarray:
    if isinstance(response.tree, ast.Name):
        column = evaluator.frame[response.name]
    else:
        column = pd.Series(evaluator.vector(response), evaluator.frame.index, name=response.name)
    counts = as_numbers(column)
    refuse(
        column, counts < 0, "is negative, but counts must be 0 or more. If it marks a missing value, empty the cell."
    )
    refuse(column, counts % 1 != 0, "is fractional, but counts must be whole numbers. For a rate, use exposure.")
    if not counts.any():
        raise InputError(f"The counts in {response.name!r} are all zero, so there is nothing to model.")
    return counts


def _offset(parsed: Formula, evaluator: Evaluator) -> np.ndarray:
    offset = sum((evaluator.vector(variable) for variable in parsed.offsets), np.zeros(len(evaluator.frame)))
    if (name := evaluator.recipe["exposure"]) is not None:
        exposure = as_numbers(evaluator.frame[name])
        refuse(evaluator.frame[name], exposure <= 0, "is not a positive exposure. Correct it, or leave the row out.")
        offset += np.log(exposure)
    return offset
