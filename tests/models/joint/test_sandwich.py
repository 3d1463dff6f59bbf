"""What the joint model's sandwich takes from the draws."""

from dataclasses import replace

import numpy as np
import pandas as pd
from joint_fits import tilted

from jaxqr import Fit
from jaxqr.models.joint.inference import intervals as joint_intervals
from jaxqr.models.joint.inference.intervals import JointIntervals
from jaxqr.models.joint.inference.sandwich import JointSandwich

X, TREATED = 1, 2


def error_with(slopes):
    """Of x at the median, once the curve's draws have these further slopes in the first stage's coefficients."""
    posterior = tilted()._posterior
    robust = tilted()._analysis.intervals("robust")
    coefficients = posterior.at(posterior.coefficients, np.arange(posterior.kept))
    steps = posterior.newton_curves + (coefficients - coefficients.mean(axis=0)) @ slopes
    intervals = JointIntervals(replace(posterior, newton_curves=steps), robust.working, robust.estimates, "robust")
    return intervals.covariance(1)[X, X] ** 0.5


def test_a_slope_in_one_direction_is_taken_for_chance(monkeypatch):
    """Stein's identity finds the slope to within about 1 / sqrt(1,600 draws), and the error is twice as sensitive."""
    none, stray = np.zeros((2, 3, 4))
    stray[TREATED, X] = 0.5
    assert abs(error_with(stray) / error_with(none) - 1) < 0.05

    monkeypatch.setattr(JointSandwich, "_with_pooled_slopes", lambda self, steps, expected: steps)
    assert error_with(stray) / error_with(none) > 1.15


def test_a_slope_that_all_directions_share_is_kept():
    """As when the rows near the curve are half as dense as the model says."""
    assert error_with(0.5 * np.eye(3, 4)) / error_with(np.zeros((3, 4))) > 1.3


def test_a_summary_works_out_each_sandwich_once_unless_it_is_too_large_to_keep(monkeypatch):
    asked = []
    errors = JointSandwich.errors
    monkeypatch.setattr(
        JointSandwich, "errors", lambda self, position: asked.append(position) or errors(self, position)
    )
    quantiles = len(tilted().quantiles)
    kept = Fit(tilted()._posterior).summary()
    assert len(asked) == quantiles

    asked.clear()
    monkeypatch.setattr(joint_intervals, "MOST_KEPT", 0)
    pd.testing.assert_frame_equal(Fit(tilted()._posterior).summary(), kept, check_exact=True)
    assert len(asked) > quantiles
