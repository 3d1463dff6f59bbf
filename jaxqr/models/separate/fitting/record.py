"""The result of a fit, in the user's units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxqr.design import Design
from jaxqr.models.separate.state import Model
from jaxqr.posterior.runs import freeze
from jaxqr.posterior.smooths import SmoothDraws
from jaxqr.preparation.basis import Basis
from jaxqr.runner.settings import Settings
from jaxqr.support.checks import quantile_index


class Correction(NamedTuple):
    """The jackknife's correction of the fixed effects."""

    folds: int
    shift: np.ndarray
    """What to add to the posterior means, (quantiles, terms)."""
    error_sources: np.ndarray
    """The corrected estimate's sources of error (see `Intervals.split`), (quantiles, sources, terms)."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """The record of a fit of the paper's model.

    Draws lead with the axes (quantiles, replicates, draws). Tuples run over the grouping factors.
    """

    design: Design
    model: Model
    settings: Settings
    basis: Basis
    coefficients: np.ndarray
    scale: np.ndarray
    penalty: np.ndarray
    roots: tuple[np.ndarray, ...]
    """Lower roots of the covariances, which alone stay on the standardised columns."""
    stride: int
    effect_draws: tuple[np.ndarray, ...]
    """The random effects at every `stride`-th draw: (quantiles, replicates, draws / stride, levels, effects)."""
    effect_means: tuple[np.ndarray, ...]
    """The random effects' means over all sweeps: (quantiles, levels, effects)."""
    scores: np.ndarray
    """The posterior mean gradient of each row's weighted log-likelihood in its eta: (quantiles, rows)."""
    correction: Correction | None = None
    smooths: SmoothDraws | None = None

    def __post_init__(self) -> None:
        freeze(self)

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self.settings.quantiles

    def p_index(self, quantile: float) -> int:
        """Where a quantile lies among those fitted."""
        return quantile_index(quantile, self.quantiles)

    def covariances(self, factor: int) -> np.ndarray:
        """Draws of a factor's covariance matrix."""
        root = self.basis.random[factor] @ self.roots[factor]
        return root @ root.swapaxes(-1, -2)
