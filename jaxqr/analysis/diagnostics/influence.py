"""What each subject does to each coefficient."""

import numpy as np
import pandas as pd

from jaxqr.analysis.inference.clusters import subjects
from jaxqr.analysis.inference.sandwich import Sandwich
from jaxqr.design import Design, Units
from jaxqr.posterior.record import Posterior


def influence(posterior: Posterior, factor: str | None) -> pd.DataFrame:
    """`quantile, subject, term, change`: to first order, dropping a subject moves the mean by -C times its score."""
    sandwich = Sandwich(posterior, subjects(posterior.design, factor))
    changes = [-sandwich.pieces(position).influence for position in range(len(posterior.quantiles))]
    return influence_table(posterior.design, posterior.quantiles, sandwich.units, changes)


def influence_table(
    design: Design, quantiles: tuple[float, ...], units: Units, changes: list[np.ndarray]
) -> pd.DataFrame:
    """From each level's changes, (units, terms)."""
    quantile, subject, term = np.indices(np.shape(changes)).reshape(3, -1)
    return pd.DataFrame(
        {
            "quantile": np.array(quantiles)[quantile],
            "subject": units.levels.to_flat_index()[subject],
            "term": pd.Index(design.terms)[term],
            "change": np.ravel(changes),
        }
    )
