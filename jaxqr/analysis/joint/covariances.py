"""The random effects' covariances as parameters of the joint model's equations: the free entries of each root L."""

import numpy as np
from jaxtyping import Float

from jaxqr.analysis.inference.clusters import FEWEST_CLUSTERS
from jaxqr.design import Grouping
from jaxqr.posterior.joint_record import JointPosterior
from jaxqr.sampler.steps.phi2_covariance import free_entries

LEAST_OBSERVED = 0.15
"""A covariance is *near zero* if the counts hold less than this share of the information that its effects would. Its
row of J would be lost in Monte Carlo error, so its draws stand in for it."""


class Covariance:
    """That of one factor's effects, or of the subjects' spread effects."""

    def __init__(self, owner: Grouping, blocks: tuple[int, ...], roots: np.ndarray, mean_root: np.ndarray) -> None:
        self.owner, self.root, self.entries = owner, mean_root, free_entries(blocks)
        rows, columns = self.entries
        self.size = len(rows)
        self.draws: Float[np.ndarray, "draws entries"] = roots[..., rows, columns].reshape(-1, self.size)
        self.variance: Float[np.ndarray, "entries entries"] = np.atleast_2d(np.cov(self.draws, rowvar=False))

    @property
    def near_zero(self) -> bool:
        """Whether, in some direction, the draws vary far more than they would if the effects were known."""
        return len(self.owner.levels) < FEWEST_CLUSTERS or self.observed_share < LEAST_OBSERVED

    @property
    def observed_share(self) -> float:
        """The least share, in any direction, of its effects' information that the counts hold."""
        complete_information = -len(self.owner.levels) * self.score_slope(self.root @ self.root.T)
        return 1 / max(np.linalg.eigvals(complete_information @ self.variance).real.max(), 1e-300)

    def score_slope(self, scatter: Float[np.ndarray, "effects effects"]) -> Float[np.ndarray, "entries entries"]:
        """The derivative in L of one level's score L^-T (L^-1 S L^-T - I), where `scatter` S is its E[alpha alpha']."""
        inverse, identity = np.linalg.inv(self.root), np.eye(len(self.root))
        whitened, columns = inverse @ scatter @ inverse.T, []
        for row, column in zip(*self.entries, strict=True):
            change = np.outer(inverse[:, row], identity[column])  # L^-1 dL
            moved = change.T @ (whitened - identity) + change @ whitened + whitened @ change.T
            columns.append(-(inverse.T @ moved)[self.entries])
        return np.column_stack(columns)

    def score_change(self, changes: Float[np.ndarray, "sets effects effects"]) -> Float[np.ndarray, "sets entries"]:
        """Of that score, for each of some changes in S."""
        inverse, (rows, columns) = np.linalg.inv(self.root), self.entries
        return (inverse.T @ inverse @ changes @ inverse.T)[:, rows, columns]


def covariances_of(posterior: JointPosterior) -> list[Covariance]:
    """One for each of the fit's roots."""
    groupings = posterior.design.groupings
    owners = [(each, each.blocks) for each in groupings]
    if groupings:
        owners.append((groupings[posterior.subject_factor], (1,)))
    return [
        Covariance(owner, blocks, roots, mean)
        for (owner, blocks), roots, mean in zip(owners, posterior.roots, posterior.mean_roots, strict=True)
    ]
