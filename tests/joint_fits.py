"""Joint fits that many tests share. Most have one shape, since each new shape compiles for ten seconds."""

from functools import cache

import numpy as np
import pandas as pd

import jaxqr
from jaxqr import simulate
from jaxqr.analysis.diagnostics.convergence import standard_error
from jaxqr.models.joint.fitting.parameters import curve_parameters, shared_parameters

SIMULATION = simulate.heteroskedastic(subjects=120)
FORMULA, DATA = SIMULATION.formula, SIMULATION.data
LEVELS = (0.1, 0.5, 0.8, 0.9)
OPTIONS = {"joint": True, "quantiles": LEVELS, "replicates": 4, "draws": 400, "warmup": 300}


def fit_joint(formula=FORMULA, data=DATA, **options):
    return jaxqr.fit(formula, data, **OPTIONS | options)


@cache
def tilted():
    """Random intercepts, and a slope that rises with the level."""
    return fit_joint()


def table_of(fit, kind=None):
    """The summary by level and term."""
    table = fit.summary().set_index(["quantile", "term"])
    return table if kind is None else table[table["kind"] == kind]


def monte_carlo_scores(first, second):
    """The differences of two fits' estimates, over their Monte Carlo error.

    A curve's estimate is the mean of the curves that single draws give, so its error comes from those.
    """
    tables = []
    for fit in (first, second):
        posterior, (levels, _, size) = fit._posterior, fit._posterior.newton_curves.shape
        steps = posterior.newton_curves.reshape(levels, len(posterior.curves), -1, size)
        found = curve_parameters(posterior.design, posterior.basis, steps) + shared_parameters(
            posterior.design, posterior
        )
        draws = [each.draws.reshape(-1, *each.draws.shape[-2:]) for each in found]
        means = np.concatenate([each.mean(axis=(1, 2)) for each in draws])
        tables.append((means, np.concatenate(list(map(standard_error, draws))) ** 2))
    (mean, variance), (other_mean, other_variance) = tables
    return np.abs(mean - other_mean) / np.sqrt(variance + other_variance)


def assert_same_joint_answers(first, second):
    assert str(first) == str(second)
    np.testing.assert_array_equal(first._posterior.curves, second._posterior.curves)
    for question in ("summary", "predict", "influence"):
        pd.testing.assert_frame_equal(getattr(first, question)(), getattr(second, question)())
