"""A design as plain JSON and flat arrays, for a saved fit.

A record holds the formula, the version of its language, the options and the fitted rows. Reading it builds the design
afresh, so a stranger's record passes every check that a typed formula does, and nothing learned from the rows is part
of the format, but a measurement's scaling and grid, which the draws depend on.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.design.arrays import Design, WithoutPast
from jaxqr.design.build import SavedFit, rebuild_design
from jaxqr.design.grid import RoundingGrid
from jaxqr.design.recipe import DesignOptions
from jaxqr.design.response.step import make_grid
from jaxqr.design.scaling import Scaling
from jaxqr.design.storage.series import Arrays, read_index, read_values, write_index, write_values
from jaxqr.errors import InputError
from jaxqr.formula.parse import guess_headers
from jaxqr.formula.versions import FIRST, LANGUAGES


def design_to_record(design: Design) -> tuple[dict[str, Any], Arrays]:
    """A strict-JSON description, and 1-D arrays of numbers or text whose keys are valid netCDF names."""
    arrays: Arrays = {}
    options = design.options
    description: dict[str, Any] = {
        "formula": design.formula,
        "weights": options.weights,
        "weight_type": options.weight_type,
        "exposure": options.exposure,
        "cluster": options.cluster,
        "language": design.recipe.language.version,
        "headers": list(design.parsed.headers),
        "response": options.response,
        "bounds": options.bounds,
        "terms": _terms(design),
        "dropped": design.dropped,
        "rows": len(design.frame),
        "index": write_index(design.index, "index", arrays),
        "columns": _write_columns(design.frame, "column", arrays),
    }
    if design.is_measured:
        description["scaling"] = list(design.scaling)
    if design.grid is not None:
        description["grid_step"] = design.grid.step
        arrays["grid_anchors"] = design.grid.anchors
    if design.history is not None:
        description["history"] = _write_columns(design.history, "history", arrays)
        description["without_past"] = None if design.without_past is None else list(design.without_past)
    return description, arrays


def design_from_record(description: dict[str, Any], arrays: Arrays) -> Design:
    """The design that `design_to_record` described. A damaged record is an `InputError`."""
    try:
        return _read_design(description, arrays)
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"The saved model is damaged: {reason}. Fit it again.") from error


def _read_design(description: dict[str, Any], arrays: Arrays) -> Design:
    frame = _read_columns(description["columns"], "column", arrays)
    history = _read_columns(description["history"], "history", arrays) if "history" in description else None
    dropped = description["dropped"]
    if len(frame) != description["rows"] or type(dropped) is not int or dropped < 0:
        raise ValueError("its rows are not those that it lists")
    without_past = (
        WithoutPast(0, 0) if history is None else _read_without_past(description.get("without_past"), dropped)
    )
    frame.index = read_index(description["index"], "index", arrays)
    if "language" not in description:
        description = _upgraded(description, list(frame))
    if description["language"] not in LANGUAGES:
        raise ValueError("its formula is in an unknown version of the language")

    options = _read_options(description)
    saved = SavedFit(LANGUAGES[description["language"]], description["headers"], history)
    design = rebuild_design(description["formula"], frame, options, saved)
    if _terms(design) != description["terms"] or len(design.frame) != len(frame):
        raise ValueError("its formula and rows do not give the terms that it lists")

    scaling = Scaling(*map(float, description["scaling"])) if design.is_measured else design.scaling
    if not (math.isfinite(scaling.origin) and 0 < scaling.step < math.inf):
        raise ValueError("its response has no units")
    grid = _read_grid(design, description["grid_step"], arrays) if "grid_step" in description else None
    return replace(design, scaling=scaling, grid=grid, dropped=dropped, without_past=without_past)


def _read_options(description: dict[str, Any]) -> DesignOptions:
    return DesignOptions(
        weights=description["weights"],
        weight_type=description["weight_type"],
        exposure=description["exposure"],
        cluster=description["cluster"],
        # An older record names neither of these, and is of counts without bounds.
        response=description.get("response", "count"),
        bounds=description.get("bounds"),
    )


def _read_grid(design: Design, step: float, arrays: Arrays) -> RoundingGrid:
    anchors = np.asarray(arrays["grid_anchors"], float)
    is_ordered = len(anchors) > 1 and np.isfinite(anchors).all() and (np.diff(anchors) > 0).all()
    if not (design.is_measured and is_ordered and 0 < step < math.inf):
        raise ValueError("its response's rounding is no grid")
    return make_grid(design, anchors, step)


def _read_without_past(counts: Any, dropped: int) -> WithoutPast | None:
    match counts:
        case None:
            return None
        case [int(first), int(gaps)] if min(first, gaps) >= 0 and first + gaps <= dropped:
            return WithoutPast(first, gaps)
    raise ValueError("its dropped rows do not add up")


def _write_columns(frame: pd.DataFrame, stem: str, arrays: Arrays) -> list[dict[str, Any]]:
    described = []
    for position, (name, column) in enumerate(frame.items()):
        described.append({"name": name, **write_values(column, f"{stem}_{position}", arrays)})
    return described


def _read_columns(columns: list[dict[str, Any]], stem: str, arrays: Arrays) -> pd.DataFrame:
    return pd.DataFrame({each["name"]: read_values(each, f"{stem}_{at}", arrays) for at, each in enumerate(columns)})


def _upgraded(description: dict[str, Any], columns: list[str]) -> dict[str, Any]:
    """A record of format 1, with what it leaves unsaid."""
    headers = guess_headers(description["formula"], columns)
    return {"weight_type": None, "language": FIRST.version, "headers": headers} | description


def _terms(design: Design) -> list[list[str]]:
    """The names of the fixed effects, and then those of each factor's random effects."""
    return [list(design.terms), *(list(grouping.terms) for grouping in design.groupings)]
