"""The two models with short chains, and counts whose quantiles are known."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import jaxqr
from experiments.output import Output

MODELS: dict[str, dict[str, Any]] = {
    "paper's": {"replicates": 1, "draws": 600, "warmup": 60, "effect_draws": 10},
    "joint": {"joint": True, "replicates": 1, "draws": 300, "warmup": 100},
}


def both_models(
    output: Output, formula: str, table: Callable[[int], pd.DataFrame], count: int, **options: Any
) -> Iterator[tuple[str, list[jaxqr.Fit]]]:
    """Each model's name, and its fits to the tables of the first seeds."""
    tables = [table(seed) for seed in range(3 if output.short else count)]
    for name, settings in MODELS.items():
        yield name, jaxqr.fit_many(formula, tables, **settings | options)


def counts(random: np.random.Generator, linear: Any, spread: Any = 0.5) -> np.ndarray:
    """Draw counts whose quantile at p is p + exp(linear + spread z_p), rounded down."""
    uniform = random.random(np.shape(linear))
    return np.floor(uniform + np.exp(linear + spread * special.ndtri(uniform))).astype(int)
