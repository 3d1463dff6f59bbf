"""The result of a joint fit. Unlike `Posterior` it stays standardised, as its prior is, in columns and response."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqr.design import Design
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
from jaxqr.support.checks import quantile_index

# The limits of the approximation's checks. See the fields of `Approximation`.
LARGEST_SHIFT = 0.5
LEAST_FALL = 0.75
GREATEST_FALL = 1.33


class Approximation(NamedTuple):
    """What the Laplace approximation found when it checked itself. The fields' names are keys in a saved fit."""

    nodes: int
    """How many quadrature nodes each subject has."""
    is_settled: bool
    """Whether the search ended near the mode."""
    is_curved: bool
    """Whether the log posterior bends down there in every direction."""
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
    """A run's settings, and its draws of the random effects and their covariances.

    Draws lead with (replicates, draws). Each tuple has an *entry* for each grouping factor, and then one for the
    subjects' spread effects. Without factors it is empty.
    """

    settings: Settings
    basis: Basis
    roots: tuple[np.ndarray, ...]
    """The draws of the root L of each entry's covariance."""
    stride: int
    effect_draws: tuple[np.ndarray, ...]
    """The effects in every `stride`-th draw: (replicates, draws / stride, effects, levels)."""
    effect_means: tuple[np.ndarray, ...]
    smooths: SmoothDraws | None = None
    """The draws of the smooths' SDs. Their sets are the location, and then the rows of `Shape.linear`."""

    def __post_init__(self) -> None:
        freeze(self)


@dataclass(frozen=True, eq=False, kw_only=True)
class Reported(Run):
    """A run with its curves: all that a fit's draws, estimates and subjects' effects are read from."""

    curves: np.ndarray
    """The draws of each quantile's coefficients and then its loading: (replicates, draws, quantiles, terms + 1)."""

    @cached_property
    def mean_curves(self) -> np.ndarray:
        return self.curves.mean(axis=(0, 1))

    @property
    def loadings(self) -> np.ndarray:
        """The estimate of each quantile's loading."""
        return self.mean_curves[:, -1]


@dataclass(frozen=True, eq=False, kw_only=True)
class FirstStage(Run):
    """The posterior of the response's distribution.

    A draw that has its effects is *kept*. A *position* is a place among the kept draws, of all replicates end to end.
    """

    design: Design
    model: JointModel
    coefficients: np.ndarray
    """The draws of the location's coefficients gamma, with the intercept first."""
    shape: Shape
    ranges: Ranges
    unit_terms: tuple[str, ...]
    """The terms whose dummies lean on this stage at every quantile."""
    gradients: np.ndarray
    """The log posterior's gradient in gamma at each draw, with the effects following gamma."""
    paths: Path | None = None
    """How each draw's Hamiltonian path went, (replicates, draws). The approximation and format 3 have none."""
    approximation: Approximation | None = None
    """The checks of the Laplace approximation, if the draws come from that and not from a chain."""
    node_scores: RowScores | None = None
    """Under the approximation, each row's weighted scores at the mode, by quadrature.

    A mean over its draws would not do, since one stray draw could swamp that.
    """

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self.settings.quantiles

    @property
    def subject_factor(self) -> int:
        return subject_factor(self.design)

    def entries_of(self, factor: int) -> list[int]:
        """The entries that hold a factor's effects: its own and, for the subjects', that of the spread effects."""
        return [factor, len(self.roots) - 1] if factor == self.subject_factor else [factor]

    @cached_property
    def weights(self) -> np.ndarray:
        """The powers on the rows' likelihoods."""
        return first_stage_weights(self.design)

    @cached_property
    def centre(self) -> np.ndarray | None:
        """The constant c of a count's law: the mean of log(y + 1/2)."""
        if self.design.is_measured:
            return None
        # Sorted, so that the rows' order changes no digit.
        total = np.sort(self.weights * np.log(self.design.y + 0.5)).sum()
        return np.array(total / np.sort(self.weights).sum())

    @property
    def resolution(self) -> np.ndarray | None:
        return np.array(self.design.scaling.resolution) if self.design.is_measured else None

    @property
    def to_user(self) -> np.ndarray:
        """The matrix that takes a change in the standardised coefficients to that in the user's."""
        return self.design.scaling.unit * self.basis.fixed

    @property
    def has_latents(self) -> bool:
        """Whether the second stage depends on the draws: by effects, leaning columns or responses beyond a bound."""
        return bool(self.design.groupings or len(self.leaning_sets)) or self.design.is_censored

    @cached_property
    def leaning_sets(self) -> np.ndarray:
        """The columns that lean on this stage at every quantile. See `leaning_columns`."""
        return leaning_columns(self.design, self.unit_terms)

    @cached_property
    def prior_precision(self) -> np.ndarray:
        """The precision of gamma's prior. A wiggly coefficient has that of a normal prior that does as its own did."""
        is_slope = np.arange(self.design.plain) > 0
        of_wiggly = self.smooths.precision(self.design, 0) if self.smooths else np.zeros(0)
        return np.append(self.model.coefficient_precision(is_slope), of_wiggly)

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
        """So many positions, evenly spaced. They repeat if fewer draws are kept."""
        return np.arange(count) * self.kept // count

    def at(self, draws: Any, positions: np.ndarray) -> Any:
        """Take these positions from an array of draws, or from a tree of such, onto one first axis."""
        replicate, draw = np.divmod(positions, self.kept // len(self.coefficients))
        return jax.tree.map(lambda each: each[replicate, draw * self.stride], draws)

    def pooled(self, draws: Any) -> Any:
        """Put all replicates end to end, in an array of draws or in a tree of such."""
        return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), draws)

    def parameters(self, positions: np.ndarray) -> JointParameters:
        effects: Any = self.effects_at(positions)
        return self.parameters_but_effects(positions)._replace(effects=effects)

    def parameters_but_effects(self, positions: np.ndarray) -> JointParameters:
        coefficients, shape, roots = self.at((self.coefficients, self.shape, self.roots), positions)
        return JointParameters(coefficients, shape, (), roots, self.smooth_sds(positions))

    @property
    def pooled_effects(self) -> tuple[np.ndarray, ...]:
        """Each entry's draws, as (kept, effects, levels)."""
        return self.pooled(self.effect_draws)

    def effects_at(self, positions: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(each[positions] for each in self.pooled_effects)

    def smooth_sds(self, positions: np.ndarray) -> Any:
        return self.at(np.moveaxis(self.smooths.sds, 0, -2), positions) if self.smooths else None

    def p_index(self, quantile: float) -> int:
        """Where a quantile lies among those fitted."""
        return quantile_index(quantile, self.quantiles)


@dataclass(frozen=True, eq=False, kw_only=True)
class JointPosterior(FirstStage, Reported):
    """Both stages. The second stage's arrays lead with the quantile levels."""

    solutions: Solution
    newton_curves: np.ndarray
    """The curve that one Newton step gives on each kept draw alone, (quantiles, kept, terms + 1).

    Their mean is the estimate.
    """
    scores: np.ndarray
    """Each row's weighted score, and that times its random part a, as means over the draws: (quantiles, 2, rows)."""
    unsettled: tuple[float, ...] = ()
    """The quantile levels at which the search for the curve gave up."""
    can_approximate: bool = False
    """Whether the chain gave up, and the approximation then passed its checks."""
