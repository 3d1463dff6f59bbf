"""Joint fits that many tests share. Most have one shape, since each new shape compiles for half a minute."""

from functools import cache

import numpy as np
import pandas as pd

import jaxqr
from jaxqr import simulate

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

    A summary's `sd` is a sampling error, so the error of a chain's mean comes from the draws themselves.
    """
    tables = []
    for fit in (first, second):
        draws = np.stack([each.draws for each in fit._analysis.parameters], axis=1)
        ess = fit._analysis.diagnostics["ess"].to_numpy().reshape(draws.shape[:2])
        tables.append((draws.mean(axis=(2, 3)), draws.var(axis=(2, 3)) / ess))
    (mean, variance), (other_mean, other_variance) = tables
    return np.abs(mean - other_mean) / np.sqrt(variance + other_variance)


def assert_same_joint_answers(first, second):
    assert str(first) == str(second)
    np.testing.assert_array_equal(first._posterior.curves, second._posterior.curves)
    for question in ("summary", "predict", "influence"):
        pd.testing.assert_frame_equal(getattr(first, question)(), getattr(second, question)())
