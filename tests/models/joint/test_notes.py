"""The joint model's own notes."""

from dataclasses import replace

import numpy as np
import pytest
from joint_fits import DATA, fit_joint, tilted

import jaxqr
from jaxqr import simulate
from jaxqr.design import build_design
from jaxqr.models.joint.inference import notes
from jaxqr.models.joint.inference.format2.record import Refitted


@pytest.mark.parametrize(
    ("subjects", "quantiles", "words"),
    [
        (60, (0.1, 0.5, 0.9), []),
        (20, (0.05, 0.5), ["beyond quantile 0.05"]),
        (60, (0.02, 0.5, 0.98), ["beyond quantiles 0.02, 0.98"]),
    ],
)
def test_too_few_rows_beyond_a_level_are_noted(subjects, quantiles, words):
    design = build_design(simulate.FORMULA, simulate.location_shift(subjects=subjects).data)
    found = list(notes.few_row_notes(design, quantiles))
    assert len(found) == len(words)
    assert all(each in note for each, note in zip(words, found, strict=True))


@pytest.mark.parametrize(
    ("rows", "quantiles", "words"),
    [(2, (0.05, 0.5, 0.9), ["decides quantile 0.05."]), (2, (0.1, 0.5, 0.9), []), (3, (0.05, 0.5), [])],
)
def test_far_quantiles_of_short_subjects_are_noted(rows, quantiles, words):
    design = build_design(simulate.FORMULA, simulate.location_shift(rows=rows).data)
    found = list(notes.short_subject_notes(design, quantiles))
    assert all(each in note for each, note in zip(words, found, strict=True))


@pytest.mark.slow
def test_counts_in_two_heaps_are_said_to_be_missed():
    heaped = fit_joint(data=DATA.assign(y=np.where(DATA.index % 3, 20, 200)))
    assert [any("probabilities miss" in note for note in each.notes) for each in (heaped, tilted())] == [True, False]


def test_chains_that_have_settled_apart_are_not_told_to_go_on():
    posterior = tilted()._posterior
    curves = posterior.curves.copy()
    curves[0, :, :, 1] += 0.2
    (note,) = (each for each in jaxqr.Fit(replace(posterior, curves=curves)).notes if "R-hat" in each)
    assert "settled on different answers" in note and "Raise draws" not in note
    assert "a longer warmup" in note


def test_the_refit_of_an_earlier_fit_has_its_own_note_on_convergence():
    posterior = tilted()._posterior
    curves = posterior.curves.copy()
    curves[0, :, :, 1] += 0.2
    refitted = Refitted.of(refit=replace(posterior, curves=curves), saved=posterior)
    (note,) = (each for each in jaxqr.Fit(refitted).notes if "R-hat" in each)
    assert note.startswith("In the refit")


def test_long_chains_that_barely_move_are_not_just_told_to_go_on():
    posterior = tilted()._posterior
    curves = posterior.curves.copy()
    curves[:, :, :, 1] += np.random.default_rng(0).normal(0, 0.1, curves.shape[:2]).cumsum(axis=1)[..., None]
    for draws, words in {400: "Raise draws", 4000: "move so slowly"}.items():
        slow = replace(posterior, curves=curves, settings=replace(posterior.settings, draws=draws))
        (note,) = (each for each in jaxqr.Fit(slow).notes if "R-hat" in each)
        assert words in note
