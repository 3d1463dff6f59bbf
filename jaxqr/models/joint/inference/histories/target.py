"""The true posterior of the moving effects in each draw of the first stage, as a function of their deviates."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqr.models.joint.inference.histories.moving import MovingHistory
from jaxqr.models.joint.mixture import log_masses

Deviates = dict[int, np.ndarray]
"""Each factor's moving effects less the stand-in's mean in that draw, (draws, effects, levels).

The subjects' end with one more: the spread effect over its SD. Deviates scatter alike in all draws, so that one
proposal suits them all.
"""


class EffectTarget:
    """The likelihood of a `history`, and the prior, for deviates about the stand-in's `means`."""

    def __init__(self, history: MovingHistory, means: dict[int, np.ndarray]) -> None:
        self.history = history
        self.means = means
        self._inverse_roots = {at: np.linalg.inv(history.roots[at]) for at in history.factors}

    def log_likelihoods(self, deviates: Deviates) -> np.ndarray:
        """Each row's weighted log-likelihood, (draws, rows). One that overflows is so low that it is refused."""
        return np.fmax(self.evaluate(log_masses, deviates), -1e30) * self.history.weights

    def log_prior(self, at: int, deviates: np.ndarray) -> np.ndarray:
        """The log prior of each level of one factor, (draws, levels), up to a constant."""
        squares = np.sum((self._inverse_roots[at] @ self._effects(at, deviates)) ** 2, axis=1)
        if at == self.history.subject:
            squares = squares + deviates[:, -1] ** 2
        return -squares / 2

    def evaluate(self, program: Callable[..., Any], deviates: Deviates) -> np.ndarray:
        """Run a program on the rows' laws and responses."""
        effects = {at: self._effects(at, each) for at, each in deviates.items()}
        return self.history.evaluate(program, effects, self._spreads(deviates))

    def all_effects(self, deviates: Deviates) -> tuple[np.ndarray, ...]:
        """The draws of every level's effects. The moving ones are written into the history's, which is then spent."""
        history = self.history
        effects = history.held_effects
        for at, factor in history.factors.items():
            effects[at][..., factor.levels] = self._effects(at, deviates[at])
        subjects = history.factors[history.subject].levels
        effects[-1][:, 0, subjects] = self._spreads(deviates)
        return tuple(effects)

    def _effects(self, at: int, deviates: np.ndarray) -> np.ndarray:
        means = self.means[at]
        return means + deviates[:, : means.shape[1]]

    def _spreads(self, deviates: Deviates) -> np.ndarray:
        sds = self.history.roots[-1][:, 0]
        return sds * deviates[self.history.subject][:, -1]
