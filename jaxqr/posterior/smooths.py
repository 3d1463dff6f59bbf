"""The draws of the smooths' SDs, and how much of each wiggly column they let through."""

from math import ceil
from typing import NamedTuple

import numpy as np

from jaxqr.design import Design
from jaxqr.posterior.parameters import Parameter
from jaxqr.preparation.basis import Basis

MOST_DRAWS = 2000


class SmoothDraws(NamedTuple):
    """The smooths' SDs, and the information in each wiggly column, for several sets of coefficients.

    The sets are the quantiles', or a joint fit's location, scale and so on. All is on the standardised columns, which
    are uncorrelated within a smooth. So given omega, a wiggly coefficient keeps the share
    h omega^2 / (1 + h omega^2) of its unpenalised estimate.
    """

    sds: np.ndarray
    """The draws of each smooth's SD omega, (sets, replicates, draws, smooths)."""
    information: np.ndarray
    """The likelihood's precision h, (sets, terms). It is zero for the plain columns."""

    def variances(self, design: Design, at: int) -> np.ndarray:
        """The variances of one set's wiggly coefficients given omega, (replicates, draws, wiggly columns)."""
        prior_precision = self.sds[at] ** -2 @ design.wiggly[:, design.plain :]
        return 1 / (self.information[at, design.plain :] + prior_precision)

    def precision(self, design: Design, at: int) -> np.ndarray:
        """The precision of the normal prior that would leave the wiggly coefficients their mean `variances`."""
        return 1 / self.variances(design, at).mean(axis=(0, 1)) - self.information[at, design.plain :]

    def degrees(self, design: Design) -> np.ndarray:
        """The sum of the shares that each smooth's wiggly coefficients keep, (sets, replicates, draws, smooths)."""
        by_set = []
        for at, information in enumerate(self.information):
            by_smooth = (design.wiggly * information)[:, design.plain :]
            by_set.append(self.variances(design, at) @ by_smooth.T)
        return np.stack(by_set)

    def parameters(self, design: Design) -> list[Parameter]:
        """Each smooth's effective degrees of freedom, which count its straight line too."""
        draws = np.moveaxis(self.degrees(design), -1, 0)
        return [
            Parameter("smooth", each.name, len(each.straight) + own)
            for each, own in zip(design.smooths, draws, strict=True)
        ]


def smooth_draws(design: Design, basis: Basis, coefficients: np.ndarray, sds: np.ndarray) -> SmoothDraws:
    """Estimate the information h from the draws, and keep it with the SDs.

    `coefficients` are standardised, (sets, replicates, draws, terms), and zero where a set lacks a column.
    """
    sets, replicates, draws, _ = sds.shape
    stride = ceil(replicates * draws / MOST_DRAWS)
    information = np.zeros((sets, len(design.terms)))
    for number, smooth in enumerate(design.smooths):
        columns = np.array(smooth.wiggly)
        by_row = design.weights[:, None] * (design.fixed @ basis.fixed[:, columns]) ** 2
        squares = np.sort(by_row, axis=0).sum(axis=0)  # Sorted, so that the rows' order changes no digit.
        for at, (of_set, omega) in enumerate(zip(coefficients, sds[..., number], strict=True)):
            is_used = of_set[..., columns].any(axis=(0, 1))
            if is_used.any():
                used = columns[is_used]
                thinned = of_set[:, ::stride]
                information[at, used] = _information(thinned[..., used], omega[:, ::stride], squares[is_used])
    return SmoothDraws(sds, information)


def _information(draws: np.ndarray, sds: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The multiple h of the columns' sums of `squares` that best explains how the draws scatter at each omega.

    A working likelihood's own curvature would not do, since it can be several times off.
    """
    from scipy import optimize

    def deviance(log_multiple: float) -> float:
        variances = 1 / (np.exp(log_multiple) * squares + sds[..., None] ** -2)
        means = variances * draws.sum(axis=1, keepdims=True) / variances.sum(axis=1, keepdims=True)
        return float(np.sum((draws - means) ** 2 / variances + np.log(variances)))

    best = optimize.minimize_scalar(deviance, bounds=(-20, 30), options={"xatol": 1e-3})
    return np.exp(best.x) * squares
