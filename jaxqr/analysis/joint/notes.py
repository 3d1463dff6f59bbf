"""Plain-language notes on anything doubtful in a joint fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.chain_notes import convergence_notes
from jaxqr.analysis.diagnostics.design_notes import lagged_count_notes, single_row_notes, table_notes
from jaxqr.analysis.diagnostics.inputs import input_notes
from jaxqr.analysis.diagnostics.mundlak import mundlak_notes
from jaxqr.analysis.diagnostics.notes import thin_terms, unused_cluster_notes, zero_notes
from jaxqr.analysis.diagnostics.separation import separation_notes
from jaxqr.analysis.diagnostics.visits import adjusted_visit_notes
from jaxqr.analysis.diagnostics.wording import marked_levels
from jaxqr.analysis.inference.clusters import subjects
from jaxqr.analysis.joint.mixing import Mixer
from jaxqr.analysis.joint.recalibration import IDENTITY
from jaxqr.analysis.joint.sandwich import JointIntervals
from jaxqr.posterior.parameters import joint_parameters

LARGEST_RECALIBRATION = 0.08
FEWEST_SUBJECTS = 25
FEWEST_BEYOND = 10
"""Rows expected beyond a level, under which its intervals cover too little."""


def notes(intervals: JointIntervals, mixer: Mixer, diagnosed: pd.DataFrame) -> list[str]:
    """The most pressing first."""
    posterior, design = intervals.posterior, intervals.posterior.design
    typical = design.offset + intervals.estimates @ design.fixed.T
    return [
        *input_notes(design),
        *convergence_notes(design, posterior.settings, joint_parameters(posterior), diagnosed),
        *single_row_notes(design),
        *separation_notes(design),
        *lagged_count_notes(design),
        *mundlak_notes(intervals, lambda _: intervals.equations.location_scores()),
        *adjusted_visit_notes(design),
        *fallback_notes(intervals),
        *_few_notes(intervals),
        *_gap_notes(mixer),
        *zero_notes(design, posterior.quantiles, typical),
        *table_notes(design),
    ]


def fallback_notes(intervals: JointIntervals) -> Iterator[str]:
    """On robust intervals that could not be given."""
    yield from unused_cluster_notes(intervals)
    if intervals.enough and not intervals.robust:
        yield (
            "Some subjects' spreads have collapsed or exploded, so there are no robust intervals. These come from the "
            "chain's spread, and may be far too narrow. Remove any random effect that has about one row a level."
        )
    elif not intervals.robust:
        yield (
            f"There are too few clusters ({intervals.clusters.count} of {intervals.clusters.units.name}) for robust "
            "intervals, so these come from the chain's spread. That is no posterior, and they may be too narrow."
        )


def _few_notes(intervals: JointIntervals) -> Iterator[str]:
    if terms := thin_terms(intervals):
        yield f"Very few clusters bear on {terms}, so their intervals lean on the chain's spread and may be too narrow."
    design = intervals.posterior.design
    if intervals.robust and design.groupings and (count := len(subjects(design).levels)) < FEWEST_SUBJECTS:
        yield f"With only {count} subjects the intervals are rough: one of 95% may cover nearer 90%."
    rows, levels = design.weights.sum(), np.array(intervals.quantiles)
    if where := marked_levels(intervals.quantiles, rows * np.minimum(levels, 1 - levels) < FEWEST_BEYOND - 1e-9):
        yield (
            f"Fewer than {FEWEST_BEYOND} rows are expected beyond {where}. Coefficients there rest on those few rows, "
            "and their intervals may be too narrow."
        )


def _gap_notes(mixer: Mixer) -> Iterator[str]:
    if np.abs(mixer.recalibration - IDENTITY).max() > LARGEST_RECALIBRATION:
        yield (
            "The counts' distribution has a gap or a spike, as when they fall in two groups. The joint model follows "
            "that only roughly, so it may misjudge how subjects differ, and misplace the levels nearby. Check them "
            "with cross_validate."
        )
