"""The parameters that a table reports, with their names."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxqr.design import Design, Grouping
from jaxqr.panel import spans


class Parameter(NamedTuple):
    """One parameter's draws, with the `kind` and `term` that label its row in a summary."""

    kind: str
    term: str
    draws: np.ndarray
    """The draws, (quantiles, replicates, draws)."""
    smooth: str | None = None
    """The smooth whose basis has this coefficient, if any. Such a coefficient has no row in a table."""


def fixed_parameters(design: Design, coefficients: np.ndarray) -> list[Parameter]:
    """Name the coefficients' draws, whose last axis runs over the terms."""
    owners: dict[int, str] = {}
    for smooth in design.smooths:
        owners |= dict.fromkeys(smooth.columns, smooth.name)
    return [Parameter("fixed", term, coefficients[..., at], owners.get(at)) for at, term in enumerate(design.terms)]


def shown(found: list[Parameter]) -> list[Parameter]:
    """The parameters that have a row in a table."""
    return [each for each in found if each.smooth is None]


def covariance_parameters(grouping: Grouping, covariance: np.ndarray, correlated: bool) -> list[Parameter]:
    """One factor's SDs and, if it may have any, its correlations."""
    terms = grouping.terms
    sds = np.sqrt(np.einsum("...ii->i...", covariance))
    found = [Parameter("random", f"sd({term} | {grouping.name})", sds[at]) for at, term in enumerate(terms)]
    if not correlated:
        return found
    for span in spans(grouping.blocks):
        for first, second in combinations(range(span.start, span.stop), 2):
            correlation = covariance[..., first, second] / (sds[first] * sds[second])
            found.append(Parameter("random", f"cor({terms[first]}, {terms[second]} | {grouping.name})", correlation))
    return found
