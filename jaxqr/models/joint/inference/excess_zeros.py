"""The part of a unit's pull that is lost if its log-likelihood is taken to be linear in the excess zeros' log odds.

A unit's pull on a quantity is the posterior covariance of that quantity with the unit's log-likelihood. `propagation`
takes the log-likelihood to be linear in the parameters. Low counts cannot tell excess zeros from others, and a row's
log odds z then range so widely that this fails: the log-likelihood is flat in z until the chance expit(z) begins to
matter. A line through the mean score overstates the pull several times.

A count above zero has the term -softplus(z) in its log-likelihood, exactly, and a zero's is nearly a multiple of that.
So a row's log-likelihood is taken to be linear in softplus(z), with the slope that gives its mean score s in z:

    s softplus(z) / mean(expit(z)).

The *remainder* is that, less the line s z which `propagation` has counted.
"""

import numpy as np

from jaxqr.analysis.inference.clusters import membership
from jaxqr.design import Units
from jaxqr.models.joint.distribution import ZERO
from jaxqr.models.joint.inference.predictive import WIDEST_SHAPE
from jaxqr.models.joint.inference.working import WorkingModel

VALUES_AT_ONCE = 2**20
"""About how many rows times draws are worked on together."""
MOST_KEPT = 2**24
"""The remainders are kept if there are at most so many units times draws. Otherwise they are redone."""


class ExcessZeros:
    """The remainders of these `units`' log-likelihoods, in a sampled fit of counts."""

    def __init__(self, working: WorkingModel, units: Units) -> None:
        self.stage = working.predictive.stage
        self.shaping = self.stage.shaping(self.stage.design.fixed).astype(np.float32)
        self.summed_scores = membership(units, working.zero_scores.astype(np.float32))
        self._kept: dict[bytes, np.ndarray] = {}

        # The scores are means over these draws. With the same draws here, a count above zero has the slope -1 exactly.
        scored = working.predictive.positions
        self.mean_chances = np.zeros(len(self.shaping), np.float32)
        for some in self._blocks(len(scored)):
            odds = _odds(self._log_odds(scored[some]))
            self.mean_chances += np.sum(odds / (1 + odds), axis=1) / len(scored)

    def products(self, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each unit's remainder times some `values`, (draws, quantities), summed over the draws at these positions."""
        units, _ = self.summed_scores.shape
        has_room = units * len(positions) <= MOST_KEPT
        total = np.zeros((units, values.shape[1]))
        for some in self._blocks(len(positions)):
            key = positions[some].tobytes()
            remainders = self._kept[key] if key in self._kept else self._remainders(positions[some])
            if has_room:
                self._kept[key] = remainders
            total += remainders @ values[some].astype(np.float32)
        return total

    def _remainders(self, positions: np.ndarray) -> np.ndarray:
        """Each unit's remainder in some draws, (units, draws), up to a constant of the unit's."""
        z = self._log_odds(positions)
        softplus = np.log1p(_odds(z))
        return self.summed_scores @ (softplus / self.mean_chances[:, None] - z)

    def _log_odds(self, positions: np.ndarray) -> np.ndarray:
        """Each row's z in some draws, (rows, draws)."""
        coefficients = self.stage.at(self.stage.shape.linear, positions)[:, ZERO]
        return self.shaping @ coefficients.astype(np.float32).T

    def _blocks(self, draws: int) -> list[slice]:
        size = max(VALUES_AT_ONCE // len(self.shaping), 1)
        return [slice(first, first + size) for first in range(0, draws, size)]


def _odds(z: np.ndarray) -> np.ndarray:
    """The odds of an excess zero, within the range that the scores were worked out in."""
    return np.exp(z.clip(-WIDEST_SHAPE, WIDEST_SHAPE))
