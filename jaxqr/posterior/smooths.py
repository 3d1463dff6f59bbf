"""The draws of the smooths' SDs, and how much of each wiggly column they let through."""

from typing import NamedTuple

import numpy as np

from jaxqr.design import Design
from jaxqr.posterior.parameters import Parameter
from jaxqr.preparation.basis import Basis

MOST_DRAWS = 2000


class SmoothDraws(NamedTuple):
    """A first axis runs over the sets of coefficients: the quantiles', or a joint fit's location, scale and so on.

    All is on the standardised columns, which are uncorrelated within a smooth. So given tau, a wiggly coefficient
    keeps the share h tau^2 / (1 + h tau^2) of its unpenalised estimate.
    """

    sds: np.ndarray
    """tau, (sets, replicates, draws, smooths)."""
    information: np.ndarray
    """h, the likelihood's precision, (sets, terms). Zero for the plain columns."""

    def variances(self, design: Design, at: int) -> np.ndarray:
        """Of one set's wiggly coefficients given tau, (replicates, draws, wiggly columns)."""
        return 1 / (self.information[at, design.plain :] + self.sds[at] ** -2 @ design.wiggly[:, design.plain :])

    def precision(self, design: Design, at: int) -> np.ndarray:
        """That of the normal prior which would leave the wiggly coefficients those variances, on average."""
        return 1 / self.variances(design, at).mean(axis=(0, 1)) - self.information[at, design.plain :]

    def degrees(self, design: Design) -> np.ndarray:
        """The sums of those shares, (sets, replicates, draws, smooths)."""
        counted = (design.wiggly * each for each in self.information)
        return np.stack([self.variances(design, at) @ each[:, design.plain :].T for at, each in enumerate(counted)])

    def parameters(self, design: Design) -> list[Parameter]:
        """Each smooth's effective degrees of freedom, which count its straight line too."""
        draws = np.moveaxis(self.degrees(design), -1, 0)
        return [
            Parameter("smooth", each.name, len(each.straight) + own)
            for each, own in zip(design.smooths, draws, strict=True)
        ]


def smooth_draws(design: Design, basis: Basis, coefficients: np.ndarray, sds: np.ndarray) -> SmoothDraws:
    """`coefficients` are standardised, (sets, replicates, draws, terms), and zero where a set lacks a column."""
    information = np.zeros((len(sds), len(design.terms)))
    kept = np.s_[:, :: -(-sds[0, ..., 0].size // MOST_DRAWS)]
    for number, smooth in enumerate(design.smooths):
        columns = np.array(smooth.wiggly)
        squares = np.sort(design.weights[:, None] * (design.fixed @ basis.fixed[:, columns]) ** 2, axis=0).sum(axis=0)
        for at, (own, tau) in enumerate(zip(coefficients, sds[..., number], strict=True)):
            if (used := own[..., columns].any(axis=(0, 1))).any():
                information[at, columns[used]] = _information(own[kept][..., columns[used]], tau[kept], squares[used])
    return SmoothDraws(sds, information)


def _information(draws: np.ndarray, sds: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The multiple h of the columns' sums of `squares` that best explains how the draws scatter at each tau.

    A working likelihood's own curvature would not do, since it can be several times off.
    """
    from scipy import optimize

    def deviance(log_multiple: float) -> float:
        variances = 1 / (np.exp(log_multiple) * squares + sds[..., None] ** -2)
        means = variances * draws.sum(axis=1, keepdims=True) / variances.sum(axis=1, keepdims=True)
        return float(np.sum((draws - means) ** 2 / variances + np.log(variances)))

    return np.exp(optimize.minimize_scalar(deviance, bounds=(-20, 30), options={"xatol": 1e-3}).x) * squares
