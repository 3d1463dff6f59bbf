"""The parameters that a table reports, with their names."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxqr.design import Design, Grouping
from jaxqr.panel import spans


class Parameter(NamedTuple):
    kind: str
    term: str
    draws: np.ndarray
    """(quantiles, replicates, draws)."""
    smooth: str | None = None
    """If it is a coefficient of a smooth's basis, that smooth. It then has no row in a table."""


def fixed_parameters(design: Design, coefficients: np.ndarray) -> list[Parameter]:
    """From draws that end with an axis of terms."""
    owners = {at: each.name for each in design.smooths for at in each.columns}
    return [Parameter("fixed", term, coefficients[..., at], owners.get(at)) for at, term in enumerate(design.terms)]


def shown(found: list[Parameter]) -> list[Parameter]:
    return [each for each in found if each.smooth is None]


def covariance_parameters(grouping: Grouping, covariance: np.ndarray, correlated: bool) -> list[Parameter]:
    """One factor's SDs and, if it may have any, its correlations."""
    terms = grouping.terms
    sds = np.sqrt(np.einsum("...ii->i...", covariance))
    found = [Parameter("random", f"sd({term} | {grouping.name})", sds[at]) for at, term in enumerate(terms)]
    for span in spans(grouping.blocks) if correlated else ():
        for first, second in combinations(range(span.start, span.stop), 2):
            correlation = covariance[..., first, second] / (sds[first] * sds[second])
            found.append(Parameter("random", f"cor({terms[first]}, {terms[second]} | {grouping.name})", correlation))
    return found
