"""What a fit says of single rows, fitted or new. The methods of `Fit` explain the arguments."""

from typing import Any

import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.residuals import normal_scores, residuals
from jaxqr.analysis.prediction.probabilities import cdf_table
from jaxqr.analysis.prediction.scales import untransformed
from jaxqr.api.asking import ask, ask_with_responses
from jaxqr.api.scales import chosen_scale, observable_scale
from jaxqr.errors import InputError
from jaxqr.models.dispatch import Analysis
from jaxqr.support.checks import whole
from jaxqr.support.mentions import mention


def quantiles_of_rows(analysis: Analysis, new: Any, given: Any, scale: str, unseen: str) -> pd.DataFrame:
    scale = chosen_scale(analysis.design, scale)
    asked = ask(analysis.design, new, given)
    table = analysis.given(asked.given).predict(asked.rows, scale, unseen)
    return asked.padded(table)


def intervals_of_rows(
    analysis: Analysis, new: Any, given: Any, scale: str, unseen: str, confidence: float, interval: str
) -> pd.DataFrame:
    scale = chosen_scale(analysis.design, scale)
    asked = ask(analysis.design, new, given)
    table = analysis.given(asked.given).predict_interval(asked.rows, scale, unseen, confidence, interval)
    return asked.padded_by_quantile(table, len(analysis.quantiles))


def probabilities_of_rows(
    analysis: Analysis, values: Any, new: Any, given: Any, scale: str, unseen: str
) -> pd.DataFrame:
    design = analysis.design
    scale = observable_scale(design, scale)
    asked = ask(design, new, given)
    updated = analysis.given(asked.given)
    table = cdf_table(design, asked.rows, values, scale, lambda points: updated.cdf(points, asked.rows, unseen))
    return asked.padded(table)


def draws_of_rows(
    analysis: Analysis, quantile: float | None, new: Any, given: Any, scale: str, seed: int
) -> pd.DataFrame:
    design = analysis.design
    scale = observable_scale(design, scale)
    asked = ask(design, new, given, runs_ahead=True)
    simulator = analysis.given(asked.given).simulator(quantile, asked.rows, whole("seed", seed, 0))
    responses = untransformed(design, asked.draw(design, simulator), scale)
    return asked.padded(pd.DataFrame(responses.T)).rename_axis(columns="draw")


def residuals_of_rows(analysis: Analysis, new: Any, given: Any, seed: int | None) -> pd.Series:
    if new is None:
        if given is not None:
            raise InputError(f"{mention('given')} is the history of some new rows. Pass those too.")
        return residuals(analysis, seed)
    asked, y = ask_with_responses(analysis.design, new, given)
    integrals = analysis.given(asked.given).new_probability_integrals(y, asked.rows)
    scores = normal_scores(integrals, np.arange(len(y)), seed)
    return asked.padded(pd.DataFrame({"residual": scores}))["residual"]
