"""Counts of 150 subjects with four rows each, whose median follows a curve in x."""

from collections.abc import Callable

import numpy as np
import pandas as pd

FORMULA = "y ~ s(x) + (1 | id)"
CURVES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "flat": lambda x: 0 * x,
    "line": lambda x: x,
    "wave": lambda x: 0.5 * np.sin(2 * np.pi * x),
    "bump": lambda x: 0.9 * np.exp(-(((x - 0.3) / 0.07) ** 2)),
}


def curved(curve: str, errors: str, seed: int) -> pd.DataFrame:
    """The errors are normal or, if "heavy-tailed", t with three degrees of freedom."""
    random = np.random.default_rng(seed)
    subject = np.repeat(np.arange(150), 4)
    x = random.uniform(size=600)
    z = 3 + CURVES[curve](x) + random.normal(0, 0.5, 150)[subject]
    z += random.normal(0, 0.4, 600) if errors == "normal" else 0.3 * random.standard_t(3, 600)
    return pd.DataFrame({"id": subject, "x": x, "y": np.floor(np.exp(z) + 0.5)})
