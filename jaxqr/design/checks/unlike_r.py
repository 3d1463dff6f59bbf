"""Warnings on a model that spans other columns than R's would, though no single term is at fault."""

import ast
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxqr.design.arrays import Rows
from jaxqr.design.checks.provenance import on_columns
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.rank import independent_columns, is_spanned_by
from jaxqr.design.recipe import Learned
from jaxqr.errors import InputError
from jaxqr.formula import Formula
from jaxqr.formula.names import quoted

_R_ORIGIN = "1970-01-01T00:00:00+00:00"


def on_text(parsed: Formula, evaluator: Evaluator) -> Iterator[str]:
    """Warnings on how a file held a column, and on text that is read as numbers."""
    yield from on_columns(parsed, evaluator)
    bare = [variable.name for variable in parsed.term_variables if isinstance(variable.tree, ast.Name)]
    for name in bare:
        if evaluator.kind(name) == "number" and pd.api.types.infer_dtype(evaluator.frame[name]) == "string":
            yield (
                f"Column {name!r} is text that spells numbers. It is read as a number, where R would make a category. "
                f"Write as.numeric({quoted(name)}) or factor({quoted(name)}) to say which you mean."
            )


def on_removed(removed: pd.DataFrame) -> Iterator[str]:
    """A warning on gaps in the columns that the formula names only to take them out, which `removed` holds."""
    gaps = removed.isna()
    if gaps.any(axis=None):
        yield (
            f"{gaps.any(axis=1).sum():,} rows are kept that R would drop for a missing value in a removed term, "
            f"such as {gaps.any().idxmax()!r}. To match R, drop them from the table."
        )


def on_origin(rows: Rows, evaluator: Evaluator, code: Callable[[Evaluator], Rows]) -> Iterator[str]:
    """A warning if it matters that dates count from the first, as in `day:g`. `code` makes the rows afresh."""
    origin = evaluator.learned.origin
    if origin is None:
        return
    recipe = replace(evaluator.recipe, learned=Learned(origin=_R_ORIGIN))
    try:
        in_r = code(Evaluator(evaluator.frame, recipe, evaluator.weights))
    except InputError:
        in_r = None
    if in_r is None or not _same_model(rows, in_r):
        yield (
            f"Dates count the days since {origin[:10]}, where R counts from 1970, and this model "
            "depends on that origin. Add the simpler terms that go with the date, or make a column of days yourself."
        )


def _same_model(ours: Rows, theirs: Rows) -> bool:
    """Whether the columns span the same spaces, and the fixed effects can take up any change in the offset."""
    our_blocks = _blocks(ours)
    their_blocks = _blocks(theirs)
    if len(our_blocks) != len(their_blocks) or not all(map(_same_span, our_blocks, their_blocks)):
        return False
    shift = ours.offset - theirs.offset
    return np.allclose(shift, 0) or is_spanned_by(shift[:, None], ours.fixed)


def _blocks(rows: Rows) -> list[np.ndarray]:
    """The sets of columns that can be mixed without changing the model."""
    blocks = [rows.fixed]
    for grouping in rows.groupings:
        blocks += np.hsplit(grouping.columns, np.cumsum(grouping.blocks)[:-1])
    return blocks


def _same_span(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return is_spanned_by(theirs, ours) and independent_columns(theirs).sum() == ours.shape[1]
