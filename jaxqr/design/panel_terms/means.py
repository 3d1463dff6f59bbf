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
    """Give new rows their subjects' means, where the table does not hold them already."""
    for column in columns:
        if column.name not in evaluator.frame:
            evaluator.frame[column.name] = _new_means(evaluator, column, fitted)


def _new_means(evaluator: Evaluator, column: Derived, fitted: pd.DataFrame) -> np.ndarray:
    """Each new row's mean. A subject that the fit saw keeps its fitted mean, and any other has that of its new rows."""
    frame = evaluator.frame
    names_subjects = {*column.identifiers} <= {*frame}
    codes = subject_codes(frame, column.identifiers, fitted) if names_subjects else np.full(len(frame), -1)
    known = fitted[column.name].groupby(subject_codes(fitted, column.identifiers)).first()
    means = known.reindex(codes).to_numpy(float, copy=True)
    is_unseen = np.isnan(means)
    if not is_unseen.any():
        return means

    absent = [name for name in column.sources if name not in frame]
    if absent:
        raise InputError(
            f"The subject of {row_name(frame.index, int(is_unseen.argmax()))} is new to the fit, so {column.name} "
            f"needs a column {absent[0]!r}. Add it, or the mean itself as a column {column.name!r}."
        )
    if (codes < 0).any():
        warn(
            f"New rows that name no {':'.join(column.identifiers)} are each taken as a subject of their own, "
            f"whose mean is the row's value. To hold the mean, give it as a column {column.name!r}."
        )
        unused_codes = codes.max() + 1 + np.arange(len(codes))
        codes = np.where(codes < 0, unused_codes, codes)
    new_means = subject_means(_values(evaluator, column), codes, np.ones(len(codes)))
    return np.where(is_unseen, new_means, means)


def subject_means(values: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean of each row's subject, or NaN if the row has no value.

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
