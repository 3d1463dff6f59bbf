"""The part of a subject's mean of a covariate that only says which visits the subject was seen at.

Those who leave a trial early have a low mean of time, and often high counts. That is no confounding, and adjusting for
the mean would condition on an outcome.
"""

import ast
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxqr.analysis.diagnostics.subject_means import means_by
from jaxqr.analysis.inference.clusters import subjects
from jaxqr.design import Design, Units
from jaxqr.design.evaluation.evaluator import Evaluator
from jaxqr.formula.expressions import Variable

LEAST_OWN_SHARE = 0.25
"""The share of the means' variance that must be the subjects' own. Irregular dates of planned visits leave a little."""


def adjusted_visit_notes(design: Design) -> Iterator[str]:
    """Name the subjects' means in the formula that only show which visits were seen."""
    for mean in design.parsed.means:
        name = ast.unparse(mean.value)
        evaluator = Evaluator.as_fitted(design.frame, design.recipe)
        values = evaluator.vector(Variable(name, mean.value, mean.sources), gaps=True)
        factor = next((each for each in design.groupings if each.name == ":".join(mean.identifiers)), None)
        varies = design.frame[mean.name].std() > 1e-6 * values.std()
        if factor and varies and np.isfinite(values).all() and own_means(design, factor, values) is None:
            yield (
                f"The means of {name} by {factor.name} only show which visits were seen. If leaving depends on earlier "
                f"{design.noun}s, adjusting for those means biases the other slopes. Then write plain {name} in their "
                "place."
            )


def own_means(design: Design, factor: Units, values: np.ndarray) -> np.ndarray | None:
    """The subjects' means of `values` less what is usual at each visit, by row. None if next to nothing is left."""
    weights = design.weights

    def net_of(visits: np.ndarray) -> np.ndarray:
        usual = np.bincount(visits, weights * values) / np.maximum(np.bincount(visits, weights), 1e-300)
        return means_by(design, factor, values - usual[visits])

    own = min(map(net_of, _numberings(design, values)), key=np.var)
    whole = means_by(design, factor, values)
    return own if own.var() > LEAST_OWN_SHARE * whole.var() else None


def _numberings(design: Design, values: np.ndarray) -> Iterator[np.ndarray]:
    """Ways to number each row's visit, since a formula does not say which column is time."""
    subject = subjects(design).codes
    for ascending in (True, False):  # The covariate may itself rise or fall from visit to visit.
        yield pd.Series(values).groupby(subject).rank(method="first", ascending=ascending).to_numpy(int)
    longest = np.bincount(subject).max()
    for name in design.parsed.underlying(design.covariates):
        visits, schedule = pd.factorize(design.frame[name], use_na_sentinel=False)
        # A schedule has no value twice in a subject, and somebody kept all of it.
        if len(schedule) == longest and pd.Index(subject * longest + visits).is_unique:
            yield visits
