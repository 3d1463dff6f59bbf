"""From the arguments of `Fit.population_effects` to what it estimates."""

from collections.abc import Sequence

import numpy as np

from jaxqr.analysis.inference.comparing import SIGNS
from jaxqr.analysis.population.effects import Estimand
from jaxqr.analysis.prediction.probabilities import checked_values
from jaxqr.analysis.view import FitView
from jaxqr.api.checking import checked_quantiles
from jaxqr.api.scales import comparison_scale
from jaxqr.errors import InputError
from jaxqr.support.checks import choice

Targets = float | Sequence[float] | None


def make_estimand(view: FitView, quantiles: Targets, above: Targets, compare: str, scale: str) -> Estimand:
    """The population's quantiles, or else its chances of a response above some thresholds."""
    design = view.design
    if above is None:
        levels = checked_quantiles(view.quantiles if quantiles is None else quantiles)
        return Estimand("quantile", np.array(levels), comparison_scale(design, compare, scale), compare)
    if quantiles is not None:
        raise InputError("above gives chances in place of quantiles. Leave one of them out.")
    thresholds = np.unique(np.array(checked_values(design, above, "above"), float))
    # Like a ratio, a threshold is by default on the response's own scale.
    scale = comparison_scale(design, "ratio", scale)
    return Estimand("above", thresholds, scale, choice("compare", compare, SIGNS))
