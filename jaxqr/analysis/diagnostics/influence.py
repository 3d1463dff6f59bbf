"""What each subject does to each coefficient."""

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.clusters import subjects
from jaxqr.analysis.inference.sandwich import Sandwich
from jaxqr.posterior.record import Posterior


def influence(posterior: Posterior, factor: str | None) -> pd.DataFrame:
    """`quantile, subject, term, change`: to first order, dropping a subject moves the mean by -C times its score."""
    sandwich = Sandwich(posterior, subjects(posterior.design, factor))
    changes = [-sandwich.pieces(position).influence for position in range(len(posterior.quantiles))]
    quantile, subject, term = np.indices(np.shape(changes)).reshape(3, -1)
    return pd.DataFrame(
        {
            "quantile": np.array(posterior.quantiles)[quantile],
            "subject": sandwich.units.levels.to_flat_index()[subject],
            "term": pd.Index(posterior.design.terms)[term],
            "change": np.ravel(changes),
        }
    )
