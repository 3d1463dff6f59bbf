"""The joint model's own notes."""

from types import SimpleNamespace

import numpy as np
import pytest

from jaxqr import simulate
from jaxqr.analysis.joint import notes
from jaxqr.analysis.joint.recalibration import IDENTITY
from jaxqr.design import build_design


@pytest.mark.parametrize(
    ("subjects", "quantiles", "words"),
    [
        (60, (0.1, 0.5, 0.9), []),
        (20, (0.1, 0.5), ["only 20 subjects"]),
        (60, (0.02, 0.5, 0.98), ["beyond quantiles 0.02, 0.98"]),
    ],
)
def test_too_few_subjects_or_rows_beyond_a_level_are_noted(subjects, quantiles, words):
    design = build_design(simulate.FORMULA, simulate.location_shift(subjects=subjects).data)
    intervals = SimpleNamespace(
        robust=True, quantiles=quantiles, posterior=SimpleNamespace(design=design), clusters=SimpleNamespace(thin=[])
    )
    found = list(notes._few_notes(intervals))
    assert len(found) == len(words)
    assert all(each in note for each, note in zip(words, found, strict=True))


def test_a_large_recalibration_is_noted():
    assert not list(notes._gap_notes(SimpleNamespace(recalibration=IDENTITY**1.1)))
    assert "gap or a spike" in next(notes._gap_notes(SimpleNamespace(recalibration=np.sqrt(IDENTITY))))
