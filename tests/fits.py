"""Fits that many tests share. Most have one shape, since each new shape compiles for seconds."""

from functools import cache

import numpy as np
import pandas as pd

import jaxqr
from experiments.panels import PROGABIDE
from jaxqr import simulate

SIMULATION = simulate.location_shift()
FORMULA, DATA = SIMULATION.formula, SIMULATION.data


@cache
def simulated(**options):
    return jaxqr.fit(FORMULA, DATA, **options)


@cache
def progabide(**options):
    return jaxqr.fit(PROGABIDE, jaxqr.datasets.progabide(), **options)


def draws(fit):
    """The coefficients, (quantiles, replicates, draws, terms)."""
    return fit._posterior.coefficients


def z_scores(first, second):
    """The differences of two posterior summaries' means, over their Monte Carlo error."""
    first, second = (each.reset_index(drop=True) for each in (first, second))
    return (first["mean"] - second["mean"]).abs() / np.hypot(
        *(each["sd"] / each["ess"] ** 0.5 for each in (first, second))
    )


def posterior_table(fit):
    return fit.summary(interval="posterior")


def assert_same_answers(first, second):
    """Whatever a user can ask of one fit, the other answers alike."""
    assert str(first) == str(second)
    np.testing.assert_array_equal(draws(first), draws(second))
    for question in ("summary", "predict", "predict_interval", "influence", "calibration"):
        pd.testing.assert_frame_equal(getattr(first, question)(), getattr(second, question)())
