"""The degrees of freedom of a corrected sandwich, for one contrast or for a test of several.

Under the model, the clusters' corrected pulls on a contrast are normal, with a covariance Omega between clusters. The
sum of their squares then has the variance 2 tr(Omega^2), which is matched to a chi-square's (Bell and McCaffrey 2002;
Pustejovsky and Tipton 2018). An estimator may be a sum of *stages* with independent errors, each with its own leverage.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse, special

from jaxqr.analysis.inference.leverage import NEGLIGIBLE, Leverage, summing

AMPLE = 200
"""Past so many degrees of freedom, the quick lower bound on them serves."""
MOST_WORK = 2**21
"""Multiplications that one contrast's exact degrees may take, and the values that are held at once."""
NEWTON_STEPS = 3
"""They invert the trigamma function to rounding error, from one degree of freedom up."""


class Degrees:
    """Its arrays run over the directions of all stages. `places` says which of the notable clusters owns each."""

    def __init__(self, stages: Sequence[Leverage]) -> None:
        self.stages = stages
        notable, self.places = np.unique(np.concatenate([each.owners for each in stages]), return_inverse=True)
        self.copies = stages[0].copies[notable]
        self.negligible = max(stages[0].copies.sum() - self.copies.sum(), 1 / NEGLIGIBLE)
        """How many clusters divide the rest of a contrast's variance evenly among them."""
        self.shares = np.concatenate([each.shares for each in stages])
        self.stretches = np.concatenate([each.stretches for each in stages])
        self.unfitted = self._by_cluster(self.shares * self.stretches**2)
        """From a contrast's squared components to what each pull's variance would be, were nothing estimated."""
        self.fitted = self._by_cluster(self.shares * self.stretches**2 * (1 - self.shares))
        """From those to the diagonal of Omega."""

    def of_contrasts(self, contrasts: np.ndarray) -> np.ndarray:
        """One number for each row of `contrasts`."""
        size = max(MOST_WORK // max(len(self.shares), 1), 1)
        blocks = np.split(contrasts, range(size, len(contrasts), size))
        return np.concatenate([self._of_block(each) for each in blocks])

    def of_test(self, contrasts: np.ndarray, repeats: int = 1) -> float:
        """Of Hotelling's T^2 for these contrasts together, each tested in so many independent ways."""
        if len(contrasts) == 1:
            return self.of_contrasts(contrasts).item()
        whitened = np.hstack([each.whitened(contrasts) for each in self.stages])
        orthonormal = np.linalg.qr(whitened.T)[0].T
        components = self._components(orthonormal)
        squares = np.sum(components**2, axis=1)
        products = sum(
            np.sum(
                (self.fitted @ (each[:, None] * components)) * (self.unfitted @ (each[:, None] * components)), axis=1
            )
            for each in components.T
        )
        traces = (self.fitted @ squares) * (self.unfitted @ squares)
        rest = len(contrasts) - (self.copies[self.places] * self.shares) @ squares
        count = repeats * len(contrasts)
        scatter = self.copies @ (repeats * products + repeats**2 * traces)
        scatter += (rest / len(contrasts)) ** 2 * count * (count + 1) / self.negligible
        return float(count * (count + 1) / scatter)

    def _of_block(self, contrasts: np.ndarray) -> np.ndarray:
        whitened = np.hstack([each.whitened(contrasts) for each in self.stages])
        lengths = np.linalg.norm(whitened, axis=1, keepdims=True)
        components = self._components(whitened / np.where(lengths > 0, lengths, 1))
        squares = components**2
        rest = 1 - (self.copies[self.places] * self.shares) @ squares
        of_rest = rest**2 / self.negligible
        diagonal = self.fitted @ squares
        # This bounds tr(Omega^2) from above, and equals it in a balanced design.
        scatter = self.copies @ (diagonal * (self.unfitted @ squares)) + of_rest
        width = whitened.shape[1]
        work = max(width * (len(self.shares) + len(self.copies) * min(len(self.copies), width)), 1)
        if work <= MOST_WORK:
            few = np.flatnonzero(scatter > 1 / AMPLE)
            for chosen in np.split(few, range(0, len(few), MOST_WORK // work))[1:]:
                on_diagonal = self.copies @ diagonal[:, chosen] ** 2
                scatter[chosen] = on_diagonal + self._off_diagonal(components[:, chosen]) + of_rest[chosen]
        return 1 / np.maximum(scatter, 1e-9)

    def _components(self, whitened: np.ndarray) -> np.ndarray:
        """(directions, contrasts), from the contrasts' whitened vectors with the stages side by side."""
        ends = np.cumsum([len(each.root) for each in self.stages])[:-1]
        parts = zip(self.stages, np.hsplit(whitened, ends), strict=True)
        return np.vstack([stage.directions @ part.T for stage, part in parts])

    def _off_diagonal(self, components: np.ndarray) -> np.ndarray:
        """Each contrast's sum of squares of Omega off its diagonal.

        Two clusters' pulls covary because both answer to the estimate's error: by minus the product of their answers.
        """
        weights = (self.shares * self.stretches)[:, None] * components
        ends = np.cumsum([len(each.shares) for each in self.stages])[:-1]
        answers = []
        for stage, places, own in zip(self.stages, np.split(self.places, ends), np.split(weights, ends), strict=True):
            spread = own[:, :, None] * stage.directions[:, None]
            width = len(stage.root)
            summed = summing(places, len(self.copies), np.ones(len(places))) @ spread.reshape(-1, own.shape[1] * width)
            answers.append(summed.reshape(len(self.copies), -1, width))
        by_contrast = np.concatenate(answers, axis=2).swapaxes(0, 1)
        counted = by_contrast * np.sqrt(self.copies)[:, None]
        products = counted @ counted.mT if counted.shape[1] < counted.shape[2] else counted.mT @ counted
        return np.sum(products**2, axis=(1, 2)) - np.sum(by_contrast**2, axis=2) ** 2 @ self.copies

    def _by_cluster(self, values: np.ndarray) -> sparse.csc_array:
        return summing(self.places, len(self.copies), values)


def with_bread(degrees: Any, noise: Any) -> Any:
    """The degrees of a variance whose meat has these `degrees`, and whose bread adds `noise` to its logarithm.

    The variance is a product of the two, so their logarithms' variances add. A chi-square's is trigamma(degrees / 2).
    Adding the reciprocals of the degrees comes to the same if both are many, and gives too few otherwise.
    """
    if not np.any(noise):
        return degrees
    wanted: np.ndarray = special.zeta(2, np.asarray(degrees) / 2) + noise
    # The start solves the first two terms of trigamma's series.
    half: np.ndarray = (1 + np.sqrt(1 + 2 * wanted)) / (2 * wanted)
    for _ in range(NEWTON_STEPS):
        trigamma: np.ndarray = special.zeta(2, half)
        slope: np.ndarray = -2 * special.zeta(3, half)
        half = half + trigamma * (1 - trigamma / wanted) / slope
    return 2 * half
