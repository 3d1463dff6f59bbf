"""Deal rows or subjects into folds, whatever the order of the table."""

import numpy as np

from jaxqr.analysis.inference.clusters import subjects
from jaxqr.design import Design
from jaxqr.preparation.panel import canonical_order


def row_folds(design: Design, folds: int, seed: int) -> np.ndarray:
    """Give each row a fold, dealing every subject's rows evenly among the folds."""
    random = np.random.default_rng(seed)
    order = random.permutation(canonical_order(design))
    if design.groupings or design.cluster:
        order = order[np.argsort(subjects(design).codes[order], kind="stable")]
    dealt = np.empty(len(order), int)
    dealt[order] = np.arange(len(order)) % folds
    return dealt


def subject_folds(design: Design, folds: int, seed: int) -> np.ndarray:
    """Give each row a fold, keeping every subject whole."""
    units = subjects(design)
    by_subject = np.random.default_rng(seed).permutation(len(units.levels)) % folds
    return by_subject[units.codes]
