"""Two tests of whether the given rows are within the model's reach: each row alone, and each subject's together."""

import numpy as np
from scipy import special

from jaxqr.models.joint.inference.histories.target import Deviates, EffectTarget
from jaxqr.models.joint.mixture import masses_and_chances

FALSE_ALARMS = 0.001
"""Each test's chance of any false alarm among all the given rows, by Bonferroni's bound."""
SMALLEST_TAIL = 1e-7
"""Single precision shows no smaller chance above a response."""


def is_surprising(target: EffectTarget, deviates: Deviates, given: int) -> np.ndarray:
    """Whether each of the history's last `given` rows fails either test."""
    history = target.history
    log_masses, at_most = target.evaluate(masses_and_chances, deviates)
    at_least = 1 - at_most + np.exp(log_masses)

    # Among many sound rows, one stray hardly moves their sum of squares. So each row has a test of its own.
    row_p_values = 2 * np.minimum(at_most.mean(axis=0), at_least.mean(axis=0))[-given:]
    is_stray = row_p_values * given < FALSE_ALARMS

    subject_p_values = _subject_p_values(target, deviates[history.subject], np.minimum(at_most, at_least))
    is_odd_subject = subject_p_values * len(subject_p_values) < FALSE_ALARMS
    subjects = history.factors[history.subject].places[-given:]
    return is_stray | is_odd_subject[subjects]


def _subject_p_values(target: EffectTarget, deviates: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """Test each subject by a chi-square of its rows' errors, its effects and its spread.

    The draws may differ on which of those explains a far row, so each draw is squared before their mean is taken.
    The posterior's own scatter then adds about one for each effect, which is taken off.
    """
    subject = target.history.subject
    members = target.history.factors[subject].members
    errors = special.ndtri(tails.clip(SMALLEST_TAIL, 0.5))
    squared_effects = -2 * target.log_prior(subject, deviates)
    chi_square = np.mean(errors**2 @ members + squared_effects, axis=0) - deviates.shape[1]
    rows = members.sum(axis=0)
    return special.chdtrc(rows, np.maximum(chi_square, 0))
