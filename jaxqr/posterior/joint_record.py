"""The result of a joint fit. Unlike `Posterior` it stays in the standardised basis, where its equations are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxqr.checks import fitted_level
from jaxqr.design import Design
from jaxqr.joint.grid import GRID
from jaxqr.joint.state import JointModel
from jaxqr.posterior.record import freeze
from jaxqr.preparation.basis import Basis
from jaxqr.runner.settings import Settings


@dataclass(frozen=True, eq=False)
class JointPosterior:
    """Draws lead with (replicates, draws). Tuples run over the grouping factors, and end with the spread effects."""

    design: Design
    model: JointModel
    """Its levels are those asked for that are not on the grid."""
    settings: Settings
    basis: Basis
    curves: np.ndarray
    """(replicates, draws, the grid's levels and then the model's, terms and then the loading)."""
    roots: tuple[np.ndarray, ...]
    spread: float
    """See `jaxqr.joint.state.Tuning`."""
    stride: int
    effect_draws: tuple[np.ndarray, ...]
    """At every `stride`-th draw: (replicates, draws / stride, effects, levels)."""
    effect_means: tuple[np.ndarray, ...]
    excess_zeros: float = 0.0
    """See `Panel.excess_zeros`. With any, the model has a curve for every level asked for, on the grid or not."""

    def __post_init__(self) -> None:
        freeze(self)

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self.settings.quantiles

    @property
    def levels(self) -> np.ndarray:
        """The level of each curve."""
        return np.array([*GRID, *self.model.quantiles])

    @property
    def places(self) -> list[int]:
        """The curve of each level that was asked for."""
        return [int(np.flatnonzero(self.levels == quantile)[-1]) for quantile in self.quantiles]

    @property
    def subject_factor(self) -> int:
        """The factor with most levels, whose levels have the spread effects."""
        return int(np.argmax([len(each.levels) for each in self.design.groupings]))

    @cached_property
    def mean_curves(self) -> np.ndarray:
        return self.curves.mean(axis=(0, 1))

    @cached_property
    def mean_roots(self) -> tuple[np.ndarray, ...]:
        return tuple(each.mean(axis=(0, 1)) for each in self.roots)

    def position(self, quantile: float) -> int:
        """Where a level lies among those fitted."""
        return fitted_level(quantile, self.quantiles)

    def kept(self, most: int) -> tuple[np.ndarray, tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        """Curves, roots and effects at up to `most` evenly spaced draws that kept the effects, on one first axis."""
        shape = self.curves[:, :: self.stride].shape[:2]
        count = shape[0] * shape[1]
        replicate, draw = np.unravel_index(np.arange(min(most, count)) * count // min(most, count), shape)
        roots = tuple(each[replicate, draw * self.stride] for each in self.roots)
        return (
            self.curves[replicate, draw * self.stride],
            roots,
            tuple(each[replicate, draw] for each in self.effect_draws),
        )
