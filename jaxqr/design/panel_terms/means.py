"""The columns of `between`: each subject's mean of an expression."""

import ast
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxqr.design.columns import row_name
from jaxqr.design.columns.units import subject_codes
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.design.evaluation.kinds import is_words
from jaxqr.errors import InputError, warn
from jaxqr.formula.derived import Derived
from jaxqr.formula.expressions import Variable


def add_means(evaluator: Evaluator, columns: Sequence[Derived], weights: np.ndarray) -> None:
    """Give the evaluator's rows their subjects' weighted means."""
    for column in columns:
        codes = subject_codes(evaluator.frame, column.identifiers)
        evaluator.frame[column.name] = subject_means(_values(evaluator, column), codes, weights)


def add_new_means(evaluator: Evaluator, columns: Sequence[Derived], fitted: pd.DataFrame) -> None:
    """A subject that the fit saw keeps its fitted mean. Any other has the mean of its new rows."""
    frame = evaluator.frame
    for column in (each for each in columns if each.name not in frame):
        named = {*column.identifiers} <= {*frame}
        codes = subject_codes(frame, column.identifiers, fitted) if named else np.full(len(frame), -1)
        known = fitted[column.name].groupby(subject_codes(fitted, column.identifiers)).first()
        means = known.reindex(codes).to_numpy(float, copy=True)
        if (unseen := np.isnan(means)).any():
            if absent := [name for name in column.sources if name not in frame]:
                raise InputError(
                    f"The subject of {row_name(frame.index, int(unseen.argmax()))} is new to the fit, so {column.name} "
                    f"needs a column {absent[0]!r}. Add it, or the mean itself as a column {column.name!r}."
                )
            if (codes < 0).any():
                warn(
                    f"New rows that name no {':'.join(column.identifiers)} are each taken as a subject of their own, "
                    f"whose mean is the row's value. To hold the mean, give it as a column {column.name!r}."
                )
            alone = np.where(codes < 0, codes.max() + 1 + np.arange(len(codes)), codes)
            means[unseen] = subject_means(_values(evaluator, column), alone, np.ones(len(codes)))[unseen]
        frame[column.name] = means


def subject_means(values: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each row's subject's mean, or NaN if the row has no value.

    The sums run upward from the subject's least value. So the rows' order changes no digit, and a subject whose value
    never changes has exactly that mean.
    """
    order = np.lexsort((weights, values, codes))
    order = order[~np.isnan(values[order])]
    _, first, subjects = np.unique(codes[order], return_index=True, return_inverse=True)
    least = values[order][first]
    means = np.full(len(values), np.nan)
    excess = np.bincount(subjects, weights[order] * (values[order] - least[subjects]))
    means[order] = (least + excess / np.bincount(subjects, weights[order]))[subjects]
    return means


def _values(evaluator: Evaluator, column: Derived) -> np.ndarray:
    text = ast.unparse(column.value)
    if is_words(evaluator, column.value):
        raise InputError(
            f"{text} is a category, which has no mean. Take a subject's share of each level but one, "
            f'as in between(dummy({text}, "b"), {":".join(column.identifiers)}).'
        )
    return evaluator.vector(Variable(text, column.value, column.sources), gaps=True)
