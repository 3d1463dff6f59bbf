"""The clusters that the option `cluster` makes of the fitted rows, by one column or by two."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxqr.design.arrays import Grouping, Units
from jaxqr.design.columns.levels import label
from jaxqr.design.columns.units import fitted_units
from jaxqr.errors import InputError
from jaxqr.formula.names import quoted
from jaxqr.support.mentions import mention


def fitted_clusters(frame: pd.DataFrame, names: Sequence[str], groupings: Sequence[Grouping]) -> tuple[Units, ...]:
    """The clusters of each way. Of two ways of which one lies within the other, only the wider counts."""
    clusters = [fitted_units(frame, (name,)) for name in names]
    if len(clusters) == 2:
        wider, finer = sorted(clusters, key=lambda each: len(each.levels))
        if not _is_split(finer, wider).any():
            clusters = [wider]
    if clusters and groupings:
        _check_subjects_whole(clusters, groupings)
    return tuple(clusters)


def _check_subjects_whole(clusters: Sequence[Units], groupings: Sequence[Grouping]) -> None:
    """Raise unless some way of clustering holds the levels of some grouping factor whole."""
    for grouping in groupings:
        if any(not _is_split(grouping, way).any() for way in clusters):
            return
    subjects = max(groupings, key=lambda each: len(each.levels))
    example = subjects.levels[_is_split(subjects, clusters[0]).argmax()]
    name = clusters[0].name
    verb = "be" if len(clusters) == 1 else "include"
    raise InputError(
        f"{mention('cluster')} must {verb} a wider unit that holds each subject whole, but {subjects.name} "
        f"{label(example)} has rows in more than one {name!r}. If subjects are numbered afresh in each, write "
        f"(1 | {quoted(name)}:{subjects.name}). If they move between them, cluster on both {subjects.name} and {name}, "
        f"or leave it out and add (1 | {quoted(name)})."
    )


def _is_split(units: Units, clusters: Units) -> np.ndarray:
    """Whether each of the units has rows in several clusters."""
    return pd.Series(clusters.codes).groupby(units.codes).nunique().to_numpy() > 1
