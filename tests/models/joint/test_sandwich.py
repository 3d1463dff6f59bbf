"""What the joint model's sandwich takes from the draws."""

from dataclasses import replace

import numpy as np
from joint_fits import tilted

from jaxqr.models.joint.inference.intervals import JointIntervals
from jaxqr.models.joint.inference.sandwich import JointSandwich

X, TREATED = 1, 2


def error_with(slopes):
    """Of x at the median, once the curve's draws have these further slopes in the first stage's coefficients."""
    posterior, working = tilted()._posterior, tilted()._analysis._working
    coefficients = posterior.at(posterior.coefficients, np.arange(posterior.kept))
    steps = posterior.steps + (coefficients - coefficients.mean(axis=0)) @ slopes
    return JointIntervals(replace(posterior, steps=steps), working, "robust").covariance(1)[X, X] ** 0.5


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
