"""Fitting a Poisson mixed model from a formula."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import gammaln, xlogy

from jaxqr.classical.estimates import random_estimates
from jaxqr.classical.likelihood import Problem, quadrature
from jaxqr.classical.optimize import Optimum, maximize
from jaxqr.classical.result import Estimate, PoissonFit
from jaxqr.design import Design, Grouping, build_design
from jaxqr.design.checks.provenance import explained
from jaxqr.errors import InputError, warn
from jaxqr.table import as_frame

_DEFAULT_POINTS = 250
_MOST_POINTS = 20_000
_MOST_NODES = 100
_UNBOUNDED = 100.0
"""A standard error of the log mean past this marks an estimate on its way to infinity."""


def poisson_mixed(
    formula: str, data: Any, *, weights: str | None = None, exposure: str | None = None, nodes: int | None = None
) -> PoissonFit:
    """Fit a Poisson model with a log link and at most one grouping factor by maximum likelihood.

    Args:
        formula: As for `jaxqr.fit`, such as `"y ~ x + (1 + x | subject)"`.
        data: A table.
        weights: A column of frequency weights: 2 is the row written twice.
        exposure: A column whose log is added to the offset.
        nodes: Adaptive Gauss-Hermite nodes for each random effect; 1 is the Laplace approximation. The default
            is 25 for one effect, 15 for two, 5 for three, 3 for four or five and 1 for more.

    Examples:
        >>> poisson = jaxqr.poisson_mixed("seizures ~ treatment + visit + (1 | subject)", jaxqr.datasets.progabide())
        >>> poisson.subjects
        59
    """
    frame = as_frame(data)
    with explained(formula, frame):
        design = build_design(formula, frame, weights=weights, exposure=exposure)
    if design.smooths:
        raise InputError(f"poisson_mixed has no penalised smooths. For {design.smooths[0].term.name}, write ns(x, df).")
    grouping = _only_grouping(design)
    nodes = _nodes(nodes, len(grouping.terms))

    # Orthonormal columns make the search the same in any units.
    fixed_whitener = _whitener(design.fixed)
    blocks = np.split(grouping.columns, np.cumsum(grouping.blocks)[:-1], axis=1)
    random_whitener = block_diag(*map(_whitener, blocks))
    entries = np.nonzero(block_diag(*(np.tri(block.shape[1]) for block in blocks)))
    fixed = design.fixed @ fixed_whitener
    points, log_weights = quadrature(nodes, len(grouping.terms))
    problem = Problem(
        counts=design.y,
        weights=design.weights,
        offset=design.offset,
        fixed=fixed,
        random=grouping.columns @ random_whitener,
        codes=grouping.codes,
        entries=entries,
        points=points,
        log_weights=log_weights,
    )

    least_squares = fixed.T @ (np.log(design.y + 0.5) - design.offset) / len(fixed)
    is_on_diagonal = np.equal(*entries)
    start = np.r_[least_squares, np.where(is_on_diagonal, 0.5, 0.0)]
    optimum = maximize(problem, len(grouping.levels), start)

    count = len(design.terms)
    values = fixed_whitener @ optimum.parameters[:count]
    errors = np.sqrt(np.diagonal(fixed_whitener @ optimum.covariance[:count, :count] @ fixed_whitener.T))
    estimates = [
        Estimate(term, "fixed", float(value), float(error))
        for term, value, error in zip(design.terms, values, errors, strict=True)
    ]
    estimates += random_estimates(
        grouping, random_whitener, entries, optimum.parameters[count:], optimum.covariance[count:, count:]
    )

    whitened_errors = errors / np.linalg.norm(fixed_whitener, axis=1)
    failure = _failure(optimum, design.terms, whitened_errors, design.weights.mean())
    if failure:
        warn(failure)
    saturated = design.weights @ (design.y - xlogy(design.y, design.y) + gammaln(design.y + 1))
    return PoissonFit(
        formula=formula,
        nll=optimum.half_deviance + float(saturated),
        estimates=tuple(estimates),
        rows=len(design.y),
        subjects=len(grouping.levels),
        nodes=nodes,
        converged=not failure,
        notes=tuple(note for note in (failure, _boundary(estimates)) if note),
    )


def _only_grouping(design: Design) -> Grouping:
    """The grouping factor, or one with no subjects and no effects."""
    if len(design.groupings) > 1:
        names = " and ".join(repr(grouping.name) for grouping in design.groupings)
        raise InputError(
            f"poisson_mixed takes one grouping factor, but the formula has {names}. "
            "Keep one, and write the others as fixed effects."
        )
    rows = len(design.y)
    empty = Grouping("", design.index[:0], np.zeros(rows, int), np.empty((rows, 0)), (), ())
    return design.groupings[0] if design.groupings else empty


def _nodes(nodes: int | None, effects: int) -> int:
    if nodes is None:
        return max(odd for odd in range(1, 26, 2) if odd**effects <= _DEFAULT_POINTS)
    if isinstance(nodes, bool) or not isinstance(nodes, Integral) or not 1 <= nodes <= _MOST_NODES:
        raise InputError(f"nodes must be a whole number from 1 to {_MOST_NODES}, not {nodes!r}.")
    if int(nodes) ** effects > _MOST_POINTS:
        raise InputError(
            f"{nodes} nodes for each of {effects} effects make over {_MOST_POINTS:,} points. Use fewer nodes."
        )
    return int(nodes)


def _whitener(columns: np.ndarray) -> np.ndarray:
    """The triangle that makes the columns orthogonal, each with a mean square of one."""
    return np.linalg.inv(np.linalg.qr(columns, mode="r")) * np.sqrt(len(columns))


def _failure(optimum: Optimum, terms: tuple[str, ...], whitened_errors: np.ndarray, mean_weight: float) -> str:
    """Say why the fit did not converge, or nothing if it did."""
    unbounded = whitened_errors * np.sqrt(mean_weight) > _UNBOUNDED
    if unbounded.any():
        names = ", ".join(term for term, flagged in zip(terms, unbounded, strict=True) if flagged)
        return (
            f"The Poisson model did not converge: there is no finite estimate of {names}, as when every count "
            "in a category is zero. Merge that category with another, or remove the term."
        )
    if not optimum.converged:
        return (
            "The Poisson model did not converge, so its estimates cannot be trusted. "
            "Try fewer random effects or more nodes."
        )
    return ""


def _boundary(estimates: list[Estimate]) -> str:
    """Name the SDs and correlations that lie at the edge of their range, or say nothing if none does."""
    terms = [estimate.term for estimate in estimates if estimate.kind != "fixed" and np.isnan(estimate.se)]
    return f"The fit is singular at {'; '.join(terms)}: fewer random effects fit as well." if terms else ""
