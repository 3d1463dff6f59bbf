"""Maximising the likelihood by Newton's method in a trust region."""

from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np

from jaxqr.classical.likelihood import Problem, derivatives
from jaxqr.errors import InputError
from jaxqr.linalg.xla import own_settings
from jaxqr.runner.compiling import Program
from jaxqr.runner.hints import Hints

_STEPS = 200
_FLAT = 1e-8
"""A curvature below this is no curvature: a correlation beside a variance of zero has none."""


class Optimum(NamedTuple):
    parameters: np.ndarray
    half_deviance: float
    covariance: np.ndarray
    converged: bool


class _Expansion(NamedTuple):
    """The half deviance at a point, with its first two derivatives."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray


def maximize(problem: Problem, subjects: int, start: np.ndarray) -> Optimum:
    from scipy.optimize import minimize

    @lru_cache(maxsize=2)
    def expand(point: tuple[float, ...]) -> _Expansion:
        # Each call gives one row of the Hessian, and the same value and gradient.
        results = [program(np.array(point), direction, *given) for direction in np.eye(len(point))]
        values, gradients, hessian = (np.array(part) for part in zip(*results, strict=True))
        if not (np.isfinite(values).all() and np.isfinite(gradients).all() and np.isfinite(hessian).all()):
            return _Expansion(np.inf, np.zeros(len(point)), np.eye(len(point)))  # The trust region then shrinks.
        return _Expansion(float(values[0]), gradients[0], (hessian + hessian.T) / 2)

    with own_settings():
        given = jax.device_put((problem, np.arange(subjects)))
        program = Program(derivatives, start, start, *given, hints=Hints())
        found = minimize(
            lambda point: expand(tuple(point)).value,
            start,
            jac=lambda point: expand(tuple(point)).gradient,
            hess=lambda point: expand(tuple(point)).hessian,
            method="trust-exact",
            options={"gtol": 1e-7, "maxiter": _STEPS, "max_trust_radius": 10.0},
        )
        value, gradient, hessian = expand(tuple(found.x))

    if not np.isfinite(value):
        raise InputError("The Poisson likelihood overflows. Check that any offset is on the log scale.")

    # Judge by the step that remains, in standard errors: at huge counts rounding keeps the gradient itself from zero.
    curvatures, axes = np.linalg.eigh(hessian)
    covariance = axes / np.maximum(np.abs(curvatures), _FLAT) @ axes.T
    converged = curvatures[0] > -1e-4 and gradient @ covariance @ gradient < 1e-4
    return Optimum(found.x, value, covariance, bool(converged))
