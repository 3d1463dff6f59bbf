"""GPBoost's quantile mixed model, on jittered counts as in the paper's model. It needs `pip install gpboost`."""

from importlib.util import find_spec

import numpy as np
import pandas as pd

from jaxqr.mcmc.loss import check_loss

JITTERS = 5
FLOOR = 1e-5


def held_out_loss(data: pd.DataFrame, quantiles: tuple[float, ...]) -> float:
    """The check loss, as a mean over the quantiles. Not a number if GPBoost is missing."""
    if not find_spec("gpboost"):
        return float("nan")
    return float(np.mean([check_loss(data["y"] - _predicted(data, p), p).mean() for p in quantiles]))


def _predicted(data: pd.DataFrame, p: float) -> np.ndarray:
    """Each row's quantile, from the fits to the other folds."""
    import gpboost

    random = np.random.default_rng(0)
    columns = data[["a", "b", "c"]].assign(intercept=1).to_numpy(float)
    subjects = pd.factorize(data["id"])[0]
    linear = np.zeros(len(data))
    for _ in range(JITTERS):
        latent = np.log(np.maximum(data["y"].to_numpy() + random.random(len(data)) - p, FLOOR))
        for fold in range(4):
            held = (data["fold"] == fold).to_numpy()
            model = gpboost.GPModel(
                group_data=subjects[~held], likelihood="asymmetric_laplace", likelihood_additional_param=p
            )
            model.fit(latent[~held], X=columns[~held])
            found = model.predict(group_data_pred=subjects[held], X_pred=columns[held], predict_response=False)
            linear[held] += found["mu"] / JITTERS
    return np.ceil(p + np.exp(linear) - 1)
