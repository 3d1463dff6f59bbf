"""The result of a joint fit. Unlike `Posterior` it stays standardised, as its prior is, in columns and response."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqr.design import Design
from jaxqr.mcmc.priors import NormalPrior
from jaxqr.models.joint.curves import Solution
from jaxqr.models.joint.distribution import Shape
from jaxqr.models.joint.fitting.leaning import leaning_columns
from jaxqr.models.joint.fitting.preparation import first_stage_weights, subject_factor, tile_joint
from jaxqr.models.joint.fitting.ranges import Ranges
from jaxqr.models.joint.mixture import RowScores
from jaxqr.models.joint.parameters import JointModel, JointParameters
from jaxqr.models.joint.steps.hamiltonian import Path
from jaxqr.panel import Panel
from jaxqr.posterior.runs import freeze
from jaxqr.posterior.smooths import SmoothDraws
from jaxqr.preparation.basis import Basis
from jaxqr.runner.settings import Settings
from jaxqr.support.checks import quantile_position

LARGEST_SHIFT = 0.5
LEAST_FALL = 0.75
GREATEST_FALL = 1.33


class Approximation(NamedTuple):
    """What the Laplace approximation found when it checked itself."""

    nodes: int
    """Of each subject."""
    is_settled: bool
    is_curved: bool
    shift: float
    """How far finer nodes move any parameter's mode, in its posterior SDs."""
    fall: float
    """How far the log posterior falls from the mode to a typical draw, over how far the approximation's does."""

    @property
    def is_normal(self) -> bool:
        return LEAST_FALL <= self.fall <= GREATEST_FALL

    @property
    def has_passed(self) -> bool:
        return self.is_settled and self.is_curved and self.is_normal and self.shift <= LARGEST_SHIFT


@dataclass(frozen=True, eq=False, kw_only=True)
class Run:
    """Draws lead with (replicates, draws). Tuples run over the grouping factors, and end with the spread effects."""

    settings: Settings
    basis: Basis
    roots: tuple[np.ndarray, ...]
    stride: int
    effect_draws: tuple[np.ndarray, ...]
    """At every `stride`-th draw: (replicates, draws / stride, effects, levels)."""
    effect_means: tuple[np.ndarray, ...]
    smooths: SmoothDraws | None = None
    """Its sets are the location, and then the rows of `Shape.linear`."""

    def __post_init__(self) -> None:
        freeze(self)


@dataclass(frozen=True, eq=False, kw_only=True)
class Reported(Run):
    """What a fit's draws, estimates and effects are read from."""

    curves: np.ndarray
    """(replicates, draws, quantiles, terms and then the loading)."""

    @cached_property
    def mean_curves(self) -> np.ndarray:
        return self.curves.mean(axis=(0, 1))


@dataclass(frozen=True, eq=False, kw_only=True)
class FirstStage(Run):
    """The posterior of the response's distribution."""

    design: Design
    model: JointModel
    coefficients: np.ndarray
    shape: Shape
    ranges: Ranges
    unit_terms: tuple[str, ...]
    """Those whose dummies lean on this stage at every quantile."""
    gradients: np.ndarray
    """Of the log-density in the coefficients, with the effects following them."""
    paths: Path | None = None
    """Of a chain, (replicates, draws). Format 3 did not keep them."""
    approximation: Approximation | None = None
    """If the draws are independent ones from that, and no chain's."""
    node_scores: RowScores | None = None
    """Then each row's weighted score at the mode, by quadrature. One stray draw could swamp a mean over the draws."""

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self.settings.quantiles

    @property
    def subject_factor(self) -> int:
        return subject_factor(self.design)

    @cached_property
    def weights(self) -> np.ndarray:
        """The powers on the rows' likelihoods."""
        return first_stage_weights(self.design)

    @cached_property
    def centre(self) -> np.ndarray | None:
        """See `jaxqr.models.joint.density.Target`. Sorted, so that the rows' order changes no digit."""
        if self.design.is_measured:
            return None
        return np.array(np.sort(self.weights * np.log(self.design.y + 0.5)).sum() / np.sort(self.weights).sum())

    @property
    def resolution(self) -> np.ndarray | None:
        return np.array(self.design.scaling.resolution) if self.design.is_measured else None

    @property
    def to_user(self) -> np.ndarray:
        """From a change in the standardised coefficients to that in the user's."""
        return self.design.scaling.unit * self.basis.fixed

    @property
    def has_latents(self) -> bool:
        """Whether the second stage depends on the draws: by effects, leaning columns or responses beyond a bound."""
        return bool(self.design.groupings or len(self.leaning)) or self.design.is_censored

    @cached_property
    def leaning(self) -> np.ndarray:
        """See `leaning_columns`."""
        return leaning_columns(self.design, self.unit_terms)

    @cached_property
    def prior_precision(self) -> np.ndarray:
        """Of the location's coefficients. For the wiggly ones, it is that of a normal prior that does as theirs did."""
        plain = self.model.coefficient_precision(np.arange(self.design.plain) > 0)
        return np.append(plain, self.smooths.precision(self.design, 0) if self.smooths else [])

    def shaping(self, fixed: np.ndarray) -> np.ndarray:
        """The shaping columns of some rows, from their fixed columns in the user's units."""
        return (fixed @ self.basis.fixed[:, self.model.shaping]).clip(*self.ranges.shaping)

    def panel(self) -> Panel:
        """The rows as the sampler saw them, but for padding."""
        return tile_joint(self.design, self.basis, self.ranges).panel

    @property
    def kept(self) -> int:
        """How many draws have their effects."""
        return self.coefficients[:, :: self.stride, 0].size

    def spaced(self, count: int) -> np.ndarray:
        """So many positions among those, evenly spaced. They repeat if there are fewer."""
        return np.arange(count) * self.kept // count

    def at(self, draws: Any, positions: np.ndarray) -> Any:
        """Some of the draws that have their effects, on one first axis."""
        replicate, draw = np.divmod(positions, self.kept // len(self.coefficients))
        return jax.tree.map(lambda each: each[replicate, draw * self.stride], draws)

    def parameters(self, positions: np.ndarray) -> JointParameters:
        effects: Any = self.effects_at(positions)
        return self.parameters_but_effects(positions)._replace(effects=effects)

    def parameters_but_effects(self, positions: np.ndarray) -> JointParameters:
        coefficients, shape, roots = self.at((self.coefficients, self.shape, self.roots), positions)
        return JointParameters(coefficients, shape, (), roots, self.smooth_sds(positions))

    @property
    def pooled_effects(self) -> tuple[np.ndarray, ...]:
        """Each entry's, as (kept, effects, levels)."""
        return tuple(each.reshape(-1, *each.shape[2:]) for each in self.effect_draws)

    def effects_at(self, positions: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(each[positions] for each in self.pooled_effects)

    def smooth_sds(self, positions: np.ndarray) -> Any:
        return self.at(np.moveaxis(self.smooths.sds, 0, -2), positions) if self.smooths else None

    def position(self, quantile: float) -> int:
        """Where a quantile lies among those fitted."""
        return quantile_position(quantile, self.quantiles)


@dataclass(frozen=True, eq=False, kw_only=True)
class JointPosterior(FirstStage, Reported):
    """Both stages. The second's arrays lead with the quantile levels."""

    solutions: Solution
    steps: np.ndarray
    """The curve by one Newton step on each kept draw alone. Their mean is the estimate."""
    scores: np.ndarray
    """Each row's weighted score, as a mean over the draws: (quantiles, without a and with it, rows)."""
    unsettled: tuple[float, ...] = ()
    """The quantile levels at which the search for the curve gave up."""
    can_approximate: bool = False
    """Whether the chain gave up, and the approximation then passed its checks."""
    earlier: Reported | None = None
    """For a fit that format 2 saved, what it reported. All else is then from a refit."""

    @property
    def reported(self) -> Reported:
        return self.earlier or self


class EarlierFit(NamedTuple):
    """A joint fit of format 2, whose chain had no first stage."""

    design: Design
    prior: NormalPrior
    reported: Reported
