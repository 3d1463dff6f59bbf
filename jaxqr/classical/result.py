"""A fitted Poisson mixed model."""

from dataclasses import dataclass
from numbers import Real
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxqr.errors import InputError
from jaxqr.support.alignment import aligned
from jaxqr.support.mentions import mention


class Estimate(NamedTuple):
    term: str
    kind: Literal["fixed", "sd", "correlation"]
    value: float
    se: float


@dataclass(frozen=True, repr=False)
class PoissonFit:
    """A Poisson mixed model that `poisson_mixed` has fitted by maximum likelihood."""

    formula: str
    nll: float
    """The negative log-likelihood at its minimum, log y! included."""
    estimates: tuple[Estimate, ...]
    rows: int
    subjects: int
    """The number of subjects, which is 0 for a model without random effects."""
    nodes: int
    converged: bool
    notes: tuple[str, ...]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Fixed effects, then the SDs and correlations of the random effects, with Wald intervals.

        Intervals are symmetric in the log of an SD and in Fisher's z of a correlation. Only fixed effects have `z`
        and `p_value`, and an SD of 0 or a correlation of 1 or -1 has no standard error: those cells are NaN.

        Examples:
            >>> table = jaxqr.poisson_mixed(fit.formula, fit.data).summary(level=0.9)
        """
        if not (isinstance(level, Real) and 0 < level < 1):
            raise InputError(f"{mention('level')} must lie between 0 and 1, such as 0.95, not {level!r}.")
        reach = ndtri((1 + level) / 2) * np.array([-1, 1])
        rows = []
        for term, kind, value, se in self.estimates:
            z = value / se if kind == "fixed" else np.nan
            lower, upper = _interval(kind, value, se * reach)
            p_value = 2 * ndtr(-abs(z))
            rows.append((term, value, se, lower, upper, z, p_value))
        return pd.DataFrame(rows, columns=["term", "estimate", "se", "lower", "upper", "z", "p_value"])

    def __repr__(self) -> str:
        method = "Laplace approximation" if self.nodes == 1 else f"{self.nodes} quadrature nodes"
        size = f"{self.rows:,} rows"
        if self.subjects:
            size += f", {self.subjects:,} subjects, {method}"
        cells = self.summary().set_index("term").map(lambda value: "" if np.isnan(value) else f" {value:.4g}")
        table = "\n".join(aligned(cells.reset_index(names=""), left=[""]))
        title = "Poisson mixed model" if self.subjects else "Poisson regression"
        head = [f"{title} by maximum likelihood", self.formula, size, f"NLL {self.nll:.2f}; 95% Wald intervals"]
        return "\n".join([*head, "", table, *(f"\nNote: {note}" for note in self.notes)])


def _interval(kind: str, value: float, margins: np.ndarray) -> np.ndarray:
    if kind == "fixed" or np.isnan(margins).any():
        return value + margins
    if kind == "sd":
        with np.errstate(over="ignore"):
            return value * np.exp(margins / value)
    return np.tanh(np.arctanh(value) + margins / (1 - value**2))
