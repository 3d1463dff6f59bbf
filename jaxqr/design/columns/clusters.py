"""The clusters that the option `cluster` makes of the fitted rows, by one column or by two."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxqr.design.arrays import Grouping, Units
from jaxqr.design.columns.levels import label
from jaxqr.design.columns.units import fitted_units
from jaxqr.errors import InputError
from jaxqr.formula.names import quoted


def fitted_clusters(frame: pd.DataFrame, names: Sequence[str], groupings: Sequence[Grouping]) -> tuple[Units, ...]:
    """The clusters of each way. Beside random effects, one way must hold the levels of some grouping factor whole."""
    clusters = [fitted_units(frame, (name,)) for name in names]
    if len(clusters) == 2:
        wider, finer = sorted(clusters, key=lambda each: len(each.levels))
        if not _is_split(finer, wider).any():
            clusters = [wider]
    if clusters and groupings and all(_is_split(each, by).any() for each in groupings for by in clusters):
        subjects = max(groupings, key=lambda each: len(each.levels))
        name = clusters[0].name
        raise InputError(
            f"cluster must {'be' if len(clusters) == 1 else 'include'} a wider unit that holds each subject whole, but "
            f"{subjects.name} {label(subjects.levels[_is_split(subjects, clusters[0]).argmax()])} has rows in more "
            f"than one {name!r}. If subjects are numbered afresh in each, write (1 | {quoted(name)}:{subjects.name}). "
            f"If they move between them, cluster on both {subjects.name} and {name}, or leave it out and add "
            f"(1 | {quoted(name)})."
        )
    return tuple(clusters)


def _is_split(units: Units, clusters: Units) -> np.ndarray:
    """Whether each of the units has rows in several clusters."""
    return pd.Series(clusters.codes).groupby(units.codes).nunique().to_numpy() > 1
