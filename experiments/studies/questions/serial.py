"""The residuals' spread, and the size and power of their test for serial correlation, in 100 subjects of 6 rows."""

from functools import partial

import numpy as np
import pandas as pd

from experiments.output import Output
from experiments.studies.questions.batches import JOINT, answers, repeated

# The log of a typical count or None for a measurement, the SD of the subjects' slopes, the correlation, and the tables.
DESIGNS = {
    "low counts": (0.7, 0, 0, 150),
    "measurements with random slopes": (None, 0.15, 0, 150),
    "counts": (3.0, 0, 0.5, 40),
    "measurements with random slopes, correlated": (None, 0.15, 0.5, 40),
}


def table(level: float | None, slope_sd: float, correlation: float, seed: int) -> pd.DataFrame:
    """The errors follow an autoregression. Low counts are Poisson about them, and others are rounded."""
    random = np.random.default_rng(seed)
    subject, t = np.divmod(np.arange(600), 6)
    errors = random.normal(size=(100, 6))
    for step in range(1, 6):
        errors[:, step] = correlation * errors[:, step - 1] + np.sqrt(1 - correlation**2) * errors[:, step]
    intercepts, slopes = random.normal(0, [[0.5], [slope_sd]], (2, 100))[:, subject]
    z = intercepts + (0.05 + slopes) * t + 0.4 * errors.ravel()
    y = z if level is None else random.poisson(np.exp(level + z)) if level < 1 else np.round(np.exp(level + z))
    return pd.DataFrame({"id": subject, "t": t, "y": y})


def size_and_power(output: Output) -> None:
    def ask(fit):
        return fit.serial_correlation("t").assign(
            sd=fit.residuals().std(), beyond=np.mean(fit.residuals().abs() > 1.96)
        )

    records = []
    for name, (level, slope_sd, correlation, count) in list(DESIGNS.items())[: 1 if output.short else None]:
        options = JOINT | {"quantiles": 0.5, "response": "count" if level else "continuous"}
        formula = "y ~ t + (1 + t | id)" if slope_sd else "y ~ t + (1 | id)"
        run = partial(answers, formula, partial(table, level, slope_sd, correlation), ask, options)
        found = repeated(output, f"serial {name}", count, run)
        records.append(
            {
                "design": name.removesuffix(", correlated"),
                "true correlation": f"{correlation:g}",
                "tables": len(found),
                "rejects": np.mean(found["p_value"] < 0.05),
                "mean estimate": found["correlation"].mean(),
                "residuals' SD": found["sd"].mean(),
                "beyond 1.96": found["beyond"].mean(),
            }
        )
    output.table("serial", pd.DataFrame(records))
