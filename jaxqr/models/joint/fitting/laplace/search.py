"""The mode of the posterior, by BFGS.

SciPy's will not serve: the nodes must be placed anew as the search goes, which changes the function a little.
"""

import numpy as np

from jaxqr.models.joint.coordinates import SMOOTH_LEVELS
from jaxqr.models.joint.fitting.laplace.climbed import determinant_gradient, level_information
from jaxqr.models.joint.fitting.laplace.surface import Point, Surface
from jaxqr.models.joint.steps.tuning import restrained

ROUGHLY = 2
CLOSELY = 0.002
"""The squared distances from the mode, in posterior SDs, at which an early search and the last one stop."""
AS_CLOSE_AS_IT_SHOWS = 0.1
"""Within this squared distance, single precision may hide any gain. A search that stalls there counts as settled."""
ITERATIONS = 60
ITERATIONS_A_PARAMETER = 2
"""A search may take so many iterations, and so many more for each parameter."""
FRESH_ITERATIONS = (0, 2, 5)
"""At these the curvature is taken anew from the scores, since the early moves are too long to learn it from."""
LONGEST_MOVE = 1.0
"""The most that one iteration changes any coefficient, or the logarithm of an SD."""
MOST_TRIES = 8
LEAST_GAIN = 0.01
"""The line search tries so many moves, for one that gains this share of what its slope promises (Armijo's rule)."""
FAR_OFF = 0.7
"""How far a subject's posterior mean may lie from its guide's, in SDs, or its log SD from the guide's."""
MOST_MATCHES = 30
MATCHES_AN_ITERATION = 3
"""How often the guides may be matched anew. One may swing between a subject's two modes, so at last they stay put."""


def approach_mode(surface: Surface) -> "Climb | None":
    """Get within an SD or two of the mode. Return None if the start overflows."""
    # As in a chain's warm-up, a plain logistic law comes first, to keep out of a poor local mode.
    plain = Climb(surface, restraint=float(surface.table.rows.weights.sum()))
    if not plain.here.is_finite:
        return None
    plain.run(ROUGHLY)
    climb = plain.afresh()
    climb.run(ROUGHLY)
    # The widths of smooths and of climbed effects decide their SDs' modes, so they must suit the law that was found.
    if surface.chart.wiggles is not None or surface.chart.climbed:
        climb = climb.afresh()
    if surface.chart.climbed:
        climb.run(ROUGHLY)
        surface.added_gradient = determinant_gradient(surface, climb.here)
        climb.look_again()
    return climb


class Climb:
    """One search, from the chart's origin."""

    def __init__(self, surface: Surface, restraint: float = 0.0) -> None:
        """The `restraint` is the precision of a further prior about the origin, which holds the law plain."""
        chart = surface.chart
        self.surface = surface
        is_held = np.concatenate([each.ravel() for each in restrained(chart.origin.shape)])
        shape_start = len(chart.origin.coefficients)
        shape_end = shape_start + len(is_held)
        self.restraint = np.zeros(chart.size)
        self.restraint[shape_start:shape_end] = restraint * is_held
        # An SD's coordinate moves as its logarithm does, times the root of its levels. See `CovarianceMap`.
        self.longest = np.full(chart.size, LONGEST_MOVE)
        self.longest[shape_end:] *= np.sqrt(max((SMOOTH_LEVELS, *chart.levels)))

        self.iterations = 0
        self.matches = 0
        self.here = self._at(np.zeros(chart.size))
        self.covariance = np.eye(chart.size)
        """The inverse of the curvature, as far as the search has learned it."""
        self._is_measured = False

    @property
    def may_go_on(self) -> bool:
        return self.iterations < ITERATIONS + ITERATIONS_A_PARAMETER * len(self.covariance)

    def run(self, tolerance: float) -> bool:
        """Climb until the squared distance from the mode is under the `tolerance`. Return whether it got there."""
        while self.may_go_on:
            for _ in range(MATCHES_AN_ITERATION):
                if self.matches < MOST_MATCHES and self._is_any_guide_far_off():
                    self.match_guides()
            if self.iterations in FRESH_ITERATIONS and not self._is_measured:
                self.covariance = self._covariance_from_scores()
            newton_step = self.covariance @ self.here.gradient
            squared_distance = self.here.gradient @ newton_step
            if squared_distance < tolerance:
                return True
            there = self._line_search(newton_step)
            if there is None:
                return bool(squared_distance < AS_CLOSE_AS_IT_SHOWS)
            self._update_covariance(s=there.theta - self.here.theta, y=self.here.gradient - there.gradient)
            self.here = there
            self.iterations += 1
        return False

    def use_measured(self, covariance: np.ndarray) -> None:
        """Go on from a curvature that differences have measured, which is better than any that the scores give."""
        self.covariance = covariance
        self._is_measured = True

    def afresh(self) -> "Climb":
        """A new search from here, with no restraint, and in coordinates that suit what the rows have shown by now."""
        surface = self.surface
        chart = surface.chart._replace(origin=self.here.located.parameters)
        if chart.climbed:
            chart = chart._replace(climbed=level_information(surface, self.here))
        if surface.placing is not None:
            chart = chart.with_guides(surface.placing.guides)
        if chart.wiggles is not None:
            chart = chart.with_wiggles(np.diag(self._information()))
        surface.use_chart(chart)
        return Climb(surface)

    def match_guides(self) -> None:
        """Place the nodes where each subject's posterior now is, unless they then overflow."""
        surface = self.surface
        here = self.here
        before = surface.placing
        if before is None or here.moments is None:
            return
        surface.placing = surface.placed_by(before.guides.matched(here.root, here.local.fixed_part, here.moments))
        self.matches += 1
        self.look_again()
        if not self.here.is_finite:
            surface.placing = before
            self.here = here

    def refine(self) -> bool:
        """Go on with finer nodes. Return whether there were any."""
        if not self.surface.refine():
            return False
        self.look_again()
        return True

    def look_again(self) -> None:
        """Work out the present point anew, after the surface has changed."""
        self.here = self._at(self.here.theta)

    def _at(self, theta: np.ndarray) -> Point:
        """The surface's point, with the restraint's log density added."""
        point = self.surface.at(theta)
        pull = self.restraint * theta
        return point._replace(value=point.value - pull @ theta / 2, gradient=point.gradient - pull)

    def _line_search(self, direction: np.ndarray) -> Point | None:
        """Try ever shorter moves in this direction, and return the first point that is high enough."""
        move = direction / max(np.max(np.abs(direction) / self.longest), 1)
        for _ in range(MOST_TRIES):
            there = self._at(self.here.theta + move)
            if there.is_finite and there.value > self.here.value + LEAST_GAIN * self.here.gradient @ move:
                return there
            move = move / 3
        return None

    def _update_covariance(self, s: np.ndarray, y: np.ndarray) -> None:
        """BFGS's update of the inverse curvature H, from a move s and the gradient's fall y over it."""
        sy = s @ y
        if sy > 0:
            hy = self.covariance @ y
            crossed = np.outer(s, hy)
            self.covariance += ((1 + y @ hy / sy) * np.outer(s, s) - crossed - crossed.T) / sy

    def _covariance_from_scores(self) -> np.ndarray:
        located = self.here.located
        information = located.jacobian.T @ self._information() @ located.jacobian
        return np.linalg.inv(information + np.diag(located.precision + self.restraint))

    def _information(self) -> np.ndarray:
        """The rows' information, as the scatter of the subjects' scores (Berndt, Hall, Hall and Hausman 1974)."""
        table = self.surface.table
        mean_weights = table.averages @ table.rows.weights
        is_seen = mean_weights > 0
        # A subject of weight w counts as w subjects, each with the score over w.
        weights = mean_weights[is_seen]
        scores = self.surface.scores(self.here)[is_seen] / weights[:, None]
        centred = scores - np.average(scores, axis=0, weights=weights)
        return centred.T * weights @ centred

    def _is_any_guide_far_off(self) -> bool:
        placing = self.surface.placing
        moments = self.here.moments
        if placing is None or moments is None:
            return False
        # The moments are in the guide's SDs, so under a perfect guide the means and the log SDs are zero.
        log_sds = moments.log_sds
        off_centre = np.abs(moments.mean).max()
        too_wide = -log_sds.min()
        # No guide is wider than the prior, so one is too narrow by no more than it has room to widen.
        root = self.here.root
        room = np.log1p(np.einsum("ji,jks,ki->is", root, placing.guides.curvature, root)) / 2
        too_narrow = np.minimum(log_sds, room).max()
        return bool(max(off_centre, too_wide, too_narrow) > FAR_OFF)
