"""What each subject does to each coefficient."""

import numpy as np
import pandas as pd

from jaxqr.design import Design, Units


def influence_table(
    design: Design, quantiles: tuple[float, ...], units: Units, changes: list[np.ndarray]
) -> pd.DataFrame:
    """Tabulate how leaving out each unit would move each coefficient. A quantile's `changes` are (units, terms)."""
    changes = [each[:, design.is_shown] for each in changes]
    quantile, subject, term = np.indices(np.shape(changes)).reshape(3, -1)
    return pd.DataFrame(
        {
            "quantile": np.array(quantiles)[quantile],
            "subject": units.levels.to_flat_index()[subject],
            "term": pd.Index(design.shown_terms)[term],
            "change": np.ravel(changes),
        }
    )
