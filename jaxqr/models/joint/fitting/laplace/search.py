"""The mode of the posterior, by BFGS.

SciPy's will not serve: the nodes must be placed anew as the search goes, which changes the function a little.
"""

import numpy as np

from jaxqr.models.joint.coordinates import SMOOTH_LEVELS
from jaxqr.models.joint.fitting.laplace.climbed import level_information, tilt
from jaxqr.models.joint.fitting.laplace.surface import Point, Surface
from jaxqr.models.joint.steps.tuning import restrained

ROUGHLY = 2
CLOSELY = 0.002
AS_CLOSE_AS_IT_SHOWS = 0.1
"""Squared distances from the mode, in posterior SDs. Single precision may hide a gain under the last."""
FEWEST_TURNS = 60
TURNS_A_PARAMETER = 2
"""Together they limit a search."""
MOST_TRIES = 8
MOST_MATCHES = 30
MATCHES_A_TURN = 3
"""A guide may swing between a subject's two modes, so at last the guides stay put."""
FRESH_TURNS = (0, 2, 5)
"""At these the curvature is taken anew from the scores, since the early steps are too long to learn it from."""
LONGEST_STEP = 1.0
"""In any coefficient, or in the logarithm of an SD."""
LEAST_GAIN = 0.01
"""Of what a step's slope promises."""
FAR_OFF = 0.7
"""How far a subject's posterior mean may lie from its guide's, in SDs, or its log SD from the guide's."""


def approach_mode(surface: Surface) -> "Climb | None":
    """Get within an SD or two of it, unless the start overflows. As in a chain's warm-up, a plain law comes first."""
    plain = Climb(surface, restraint=float(surface.table.rows.weights.sum()))
    if not plain.here.is_finite:
        return None
    plain.run(ROUGHLY)
    climb = plain.afresh()
    climb.run(ROUGHLY)
    # The widths of smooths and of climbed effects decide their SDs' modes, so they must suit the law that was found.
    has_widths = surface.chart.wiggles is not None or surface.chart.climbed
    climb = climb.afresh() if has_widths else climb
    if surface.chart.climbed:
        climb.run(ROUGHLY)
        surface.tilt = tilt(surface, climb.here)
        climb.look_again()
    return climb


class Climb:
    """From the chart's origin. The `restraint` is the precision of a further prior, which holds the law plain."""

    def __init__(self, surface: Surface, restraint: float = 0.0) -> None:
        self.surface = surface
        chart = surface.chart
        is_held = np.concatenate([0 * chart.origin.coefficients, *map(np.ravel, restrained(chart.origin.shape))])
        self.restraint = restraint * np.pad(is_held, (0, chart.size - len(is_held)))
        # An SD's coordinate moves as its logarithm does, times the root of its levels. See `CovarianceMap`.
        self.longest = np.full(chart.size, LONGEST_STEP)
        self.longest[len(is_held) :] *= np.sqrt(max((SMOOTH_LEVELS, *chart.levels)))
        self.turns = self.matches = 0
        self.here = self._at(np.zeros(chart.size))
        self.inverse = np.eye(chart.size)
        """Of the curvature, as far as the search has learned it."""

    @property
    def has_turns(self) -> bool:
        return self.turns < FEWEST_TURNS + TURNS_A_PARAMETER * len(self.inverse)

    def run(self, tolerance: float) -> bool:
        """Says whether it got so close."""
        while self.has_turns:
            for _ in range(MATCHES_A_TURN):
                if self.matches < MOST_MATCHES and self._is_far_off():
                    self.match_guides()
            if self.turns in FRESH_TURNS:
                self.inverse = self._inverse_information()
            direction = self.inverse @ self.here.gradient
            distance = self.here.gradient @ direction
            if distance < tolerance:
                return True
            there = self._higher(direction)
            if there is None:
                return bool(distance < AS_CLOSE_AS_IT_SHOWS)
            self._learn(there.step - self.here.step, self.here.gradient - there.gradient)
            self.here = there
            self.turns += 1
        return False

    def afresh(self) -> "Climb":
        """From here and with no restraint, in coordinates that suit what the rows have shown by now."""
        surface = self.surface
        chart = surface.chart._replace(origin=self.here.located.parameters)
        if chart.climbed:
            chart = chart._replace(climbed=level_information(surface, self.here))
        if surface.placing is not None:
            chart = chart.with_guides(surface.placing.guides)
        if chart.wiggles is not None:
            chart = chart.with_wiggles(np.diag(self._information()))
        surface.chart = chart
        return Climb(surface)

    def match_guides(self) -> None:
        """Place the nodes where each subject's posterior now is, unless they then overflow."""
        surface = self.surface
        here = self.here
        if surface.placing is None or here.moments is None:
            return
        before = surface.placing
        surface.placing = surface.placed_by(before.guides.matched(here.root, here.local.fixed, here.moments))
        self.matches += 1
        self.look_again()
        if not self.here.is_finite:
            surface.placing = before
            self.here = here

    def refine(self) -> bool:
        """Go on with finer nodes, if there are any."""
        if not self.surface.refine():
            return False
        self.look_again()
        return True

    def look_again(self) -> None:
        """After the surface has changed."""
        self.here = self._at(self.here.step)

    def _at(self, step: np.ndarray) -> Point:
        point = self.surface.at(step)
        pull = self.restraint * step
        return point._replace(value=point.value - pull @ step / 2, gradient=point.gradient - pull)

    def _higher(self, direction: np.ndarray) -> Point | None:
        move = direction / max(np.max(np.abs(direction) / self.longest), 1)
        for _ in range(MOST_TRIES):
            there = self._at(self.here.step + move)
            if there.is_finite and there.value > self.here.value + LEAST_GAIN * self.here.gradient @ move:
                return there
            move = move / 3
        return None

    def _learn(self, move: np.ndarray, fall: np.ndarray) -> None:
        """BFGS's update, from a move and the gradient's fall over it."""
        bend = move @ fall
        if bend > 0:
            foreseen = self.inverse @ fall
            crossed = np.outer(move, foreseen)
            self.inverse += ((1 + fall @ foreseen / bend) * np.outer(move, move) - crossed - crossed.T) / bend

    def _inverse_information(self) -> np.ndarray:
        located = self.here.located
        information = located.jacobian.T @ self._information() @ located.jacobian
        return np.linalg.inv(information + np.diag(located.precision + self.restraint))

    def _information(self) -> np.ndarray:
        """The scatter of the subjects' scores (Berndt, Hall, Hall and Hausman 1974)."""
        table = self.surface.table
        weights = table.averages @ table.rows.weights
        is_seen = weights > 0
        scores = self.surface.scores(self.here)[is_seen] / weights[is_seen, None]
        centred = scores - np.average(scores, axis=0, weights=weights[is_seen])
        return centred.T * weights[is_seen] @ centred

    def _is_far_off(self) -> bool:
        placing = self.surface.placing
        moments = self.here.moments
        if placing is None or moments is None:
            return False
        guides = placing.guides
        # No guide is wider than the prior.
        room = np.log1p(np.einsum("ji,jks,ki->is", self.here.root, guides.curvature, self.here.root)) / 2
        log_sds = moments.log_sds
        return bool(max(np.abs(moments.mean).max(), -log_sds.min(), np.minimum(log_sds, room).max()) > FAR_OFF)
