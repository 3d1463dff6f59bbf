"""The degrees of freedom of a corrected sandwich, for one contrast or for a test of several.

Under the model, the clusters' corrected pulls on a contrast are normal, with a covariance Omega between clusters. The
sum of their squares then has the variance 2 tr(Omega^2), which is matched to a chi-square's (Bell and McCaffrey 2002;
Pustejovsky and Tipton 2018). An estimator may be a sum of *stages* with independent errors, each with its own leverage.

A contrast is whitened and scaled to a variance of one. Its *components* are then its coordinates along the clusters'
directions, which `leverage` finds with their shares lambda. The degrees of freedom are 1 / tr(Omega^2).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse, special

from jaxqr.analysis.inference.leverage import NEGLIGIBLE, Leverage, summing

AMPLE = 200
"""Past so many degrees of freedom, the quick lower bound on them serves."""
MOST_WORK = 2**21
"""The limit on the multiplications for one contrast's exact degrees of freedom, and on the values held at once."""
NEWTON_STEPS = 3
"""So many steps invert the trigamma function to rounding error, from one degree of freedom up."""


class Degrees:
    """The degrees of freedom of one estimator's contrasts. The arrays run over the directions of all its stages."""

    def __init__(self, stages: Sequence[Leverage]) -> None:
        self.stages = stages
        owners = np.concatenate([each.owners for each in stages])
        notable, places = np.unique(owners, return_inverse=True)
        self.places = places
        """Which of the notable clusters owns each direction."""
        all_copies = stages[0].copies
        self.copies = all_copies[notable]
        self.negligible = max(all_copies.sum() - self.copies.sum(), 1 / NEGLIGIBLE)
        """How many clusters divide the rest of a contrast's variance evenly among them."""
        self.shares = np.concatenate([each.shares for each in stages])
        self.stretches = np.concatenate([each.stretches for each in stages])
        self.unfitted = self._by_cluster(self.shares * self.stretches**2)
        """The matrix that takes a contrast's squared components to each pull's variance, were nothing estimated."""
        self.fitted = self._by_cluster(self.shares * self.stretches**2 * (1 - self.shares))
        """The matrix that takes a contrast's squared components to the diagonal of Omega."""

    def of_contrasts(self, contrasts: np.ndarray) -> np.ndarray:
        """The degrees of freedom of each row of `contrasts`."""
        size = max(MOST_WORK // max(len(self.shares), 1), 1)
        blocks = np.split(contrasts, range(size, len(contrasts), size))
        return np.concatenate([self._of_block(each) for each in blocks])

    def of_test(self, contrasts: np.ndarray, repeats: int = 1) -> float:
        """The degrees of freedom of Hotelling's T^2 for all the contrasts, each tested in `repeats` independent ways.

        They are those of the Wishart matrix whose entries have the same total variance as the sandwich's.
        """
        if len(contrasts) == 1:
            return self.of_contrasts(contrasts).item()
        orthonormal = np.linalg.qr(self._whitened(contrasts).T).Q.T
        components = self._components(orthonormal)
        squares = np.sum(components**2, axis=1)

        # Each cluster has a `fitted` and an `unfitted` matrix between the contrasts. Bound its part by the two.
        trace_of_product = np.zeros(len(self.copies))
        for of_contrast in components.T:
            products = of_contrast[:, None] * components
            trace_of_product += np.sum((self.fitted @ products) * (self.unfitted @ products), axis=1)
        product_of_traces = (self.fitted @ squares) * (self.unfitted @ squares)
        of_notable = self.copies @ (repeats * trace_of_product + repeats**2 * product_of_traces)

        count = repeats * len(contrasts)
        rest = len(contrasts) - self._notable_share(squares)
        of_rest = (rest / len(contrasts)) ** 2 * count * (count + 1) / self.negligible
        return float(count * (count + 1) / (of_notable + of_rest))

    def _of_block(self, contrasts: np.ndarray) -> np.ndarray:
        """Each contrast's 1 / tr(Omega^2), or a lower bound on it where that is ample or the work is too much."""
        whitened = self._whitened(contrasts)
        lengths = np.linalg.norm(whitened, axis=1, keepdims=True)
        components = self._components(whitened / np.where(lengths > 0, lengths, 1))
        squares = components**2
        rest = 1 - self._notable_share(squares)
        of_rest = rest**2 / self.negligible
        diagonal = self.fitted @ squares
        # This bounds tr(Omega^2) from above, and equals it in a balanced design.
        trace = self.copies @ (diagonal * (self.unfitted @ squares)) + of_rest

        width = whitened.shape[1]
        clusters = len(self.copies)
        work = max(width * (len(self.shares) + clusters * min(clusters, width)), 1)
        if work <= MOST_WORK:
            with_few_degrees = np.flatnonzero(trace > 1 / AMPLE)
            at_once = MOST_WORK // work
            for first in range(0, len(with_few_degrees), at_once):
                chosen = with_few_degrees[first : first + at_once]
                on_diagonal = self.copies @ diagonal[:, chosen] ** 2
                trace[chosen] = on_diagonal + self._off_diagonal(components[:, chosen]) + of_rest[chosen]
        return 1 / np.maximum(trace, 1e-9)

    def _whitened(self, contrasts: np.ndarray) -> np.ndarray:
        """The contrasts' whitened vectors, with the stages side by side."""
        return np.hstack([each.whitened(contrasts) for each in self.stages])

    def _notable_share(self, squares: np.ndarray) -> np.ndarray:
        """How much of a contrast's variance the notable clusters hold, given its squared components."""
        return (self.copies[self.places] * self.shares) @ squares

    def _components(self, whitened: np.ndarray) -> np.ndarray:
        """The components of `_whitened` contrasts, (directions, contrasts)."""
        ends = np.cumsum([len(each.root) for each in self.stages])[:-1]
        parts = zip(self.stages, np.hsplit(whitened, ends), strict=True)
        return np.vstack([stage.directions @ part.T for stage, part in parts])

    def _off_diagonal(self, components: np.ndarray) -> np.ndarray:
        """The sum of squares of each contrast's Omega off its diagonal.

        Two clusters' pulls covary because both respond to the estimate's error. If the rows of R are those responses,
        Omega is -RR' off its diagonal.
        """
        clusters = len(self.copies)
        contrasts = components.shape[1]
        weights = (self.shares * self.stretches)[:, None] * components
        ends = np.cumsum([len(each.shares) for each in self.stages])[:-1]
        by_stage = []
        for stage, places, own in zip(self.stages, np.split(self.places, ends), np.split(weights, ends), strict=True):
            width = len(stage.root)
            by_direction = own[:, :, None] * stage.directions[:, None]
            by_cluster = summing(places, clusters, np.ones(len(places))) @ by_direction.reshape(-1, contrasts * width)
            by_stage.append(by_cluster.reshape(clusters, -1, width))
        responses = np.concatenate(by_stage, axis=2).swapaxes(0, 1)  # (contrasts, clusters, coefficients)
        counted = responses * np.sqrt(self.copies)[:, None]
        # RR' and R'R have the same sum of squares, so take the smaller.
        products = counted @ counted.mT if clusters < counted.shape[2] else counted.mT @ counted
        on_diagonal = np.sum(responses**2, axis=2) ** 2 @ self.copies
        return np.sum(products**2, axis=(1, 2)) - on_diagonal

    def _by_cluster(self, values: np.ndarray) -> sparse.csc_array:
        return summing(self.places, len(self.copies), values)


def with_bread(degrees: Any, noise: Any) -> Any:
    """The degrees of freedom nu of a variance whose meat has nu_0 `degrees`, and whose bread has this `noise`.

        trigamma(nu / 2) = trigamma(nu_0 / 2) + noise

    The variance is a product of meat and bread, so the variances of their logarithms add. The bread's is the noise,
    which docs/method/intervals.md writes as 4 log(1 + r). Adding the reciprocals of the degrees comes to the same if
    both are many, and gives too few otherwise.
    """
    if not np.any(noise):
        return degrees
    # Hurwitz's zeta(2, x) is trigamma(x).
    wanted: np.ndarray = special.zeta(2, np.asarray(degrees) / 2) + noise
    # The start solves the first two terms of trigamma's series. Newton's method then works on 1 / trigamma.
    half_nu: np.ndarray = (1 + np.sqrt(1 + 2 * wanted)) / (2 * wanted)
    for _ in range(NEWTON_STEPS):
        trigamma: np.ndarray = special.zeta(2, half_nu)
        slope: np.ndarray = -2 * special.zeta(3, half_nu)
        half_nu = half_nu + trigamma * (1 - trigamma / wanted) / slope
    return 2 * half_nu
