"""Draw the moving effects: start from the normal stand-in, and correct that by Metropolis steps.

Each draw of the first stage has a short chain of its own, and all take their steps together. The draws are many, so
their own mean and covariance make the proposal.
"""

import numpy as np

from jaxqr.design.columns import row_name
from jaxqr.design.observed import Observed
from jaxqr.errors import warn
from jaxqr.models.joint.inference.histories.moving import MovingHistory
from jaxqr.models.joint.inference.histories.stand_in import draw_stand_in
from jaxqr.models.joint.inference.histories.surprise import is_surprising
from jaxqr.models.joint.inference.histories.target import Deviates, EffectTarget
from jaxqr.models.joint.inference.predictive import Predictive

SWEEPS = 18
WALK_EVERY = 3
"""Every so many sweeps propose a random walk. The others propose independently, from a t."""
DEGREES = 6
"""The degrees of freedom of that t. Its tails reach a posterior that the stand-in has missed."""


def conditioned(predictive: Predictive, given: Observed | None) -> Predictive:
    """The predictive law once these rows have been seen too. Their new levels come after the fitted ones."""
    if given is None:
        return predictive
    random = np.random.default_rng(predictive.positions[0])
    history = MovingHistory(predictive, given)
    means, first_deviates = draw_stand_in(history, random)
    target = EffectTarget(history, means)
    deviates = _metropolis(target, first_deviates, random)
    is_odd = is_surprising(target, deviates, len(given.y))
    if is_odd.any():
        warn(
            f"Some given rows are unlike any that the model expects of a subject, so what it predicts from them is "
            f"doubtful. Check them, or fit again with them. The first such subject has "
            f"{row_name(given.rows.index, int(is_odd.argmax()))}."
        )
    return Predictive(predictive.stage, predictive.positions, target.all_effects(deviates))


def _metropolis(target: EffectTarget, start: Deviates, random: np.random.Generator) -> Deviates:
    """Update one factor after another. Each of its levels, in each draw, accepts or refuses for itself."""
    deviates = dict(start)
    logs = target.log_likelihoods(deviates)
    for sweep in range(1, SWEEPS + 1):
        for at, factor in target.history.factors.items():
            current = deviates[at]
            proposal, hastings = _propose(current, random, walks=sweep % WALK_EVERY == 0)
            proposed_logs = target.log_likelihoods(deviates | {at: proposal})
            likelihood_gain = (proposed_logs - logs) @ factor.members
            gain = likelihood_gain + target.log_prior(at, proposal) - target.log_prior(at, current)
            is_accepted = np.log(random.random(gain.shape)) < gain + hastings
            deviates[at] = np.where(is_accepted[:, None], proposal, current)
            has_moved = is_accepted[:, factor.places] & (factor.places >= 0)
            logs = np.where(has_moved, proposed_logs, logs)
    return deviates


def _propose(
    deviates: np.ndarray, random: np.random.Generator, *, walks: bool
) -> tuple[np.ndarray, np.ndarray | float]:
    """Propose one factor's deviates, by a random walk or from a t, in the covariance of each level's draws.

    Also return the log of Hastings' ratio: the proposal's density of the way back, over that of the way there.
    """
    draws, size, _ = deviates.shape
    mean = deviates.mean(axis=0)
    centred = (deviates - mean).T  # (levels, effects, draws)
    root = np.linalg.cholesky(centred @ centred.mT / draws)
    normals = random.standard_normal(centred.shape, np.float32)
    if walks:
        return deviates + (root @ normals).T * 2 / size**0.5, 0.0

    def depth(standardised: np.ndarray) -> np.ndarray:
        """The t's log density falls by (DEGREES + size) / 2 times this."""
        return np.log1p(np.sum(standardised**2, axis=1) / DEGREES).T

    proposed = normals * np.sqrt(DEGREES / random.chisquare(DEGREES, normals[:, :1].shape))
    current = np.linalg.inv(root) @ centred
    return mean + (root @ proposed).T, (DEGREES + size) / 2 * (depth(proposed) - depth(current))
