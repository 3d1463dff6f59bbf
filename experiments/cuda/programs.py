"""Find the programs that a GPU would be given, by fitting on the CPU as jaxqr would on a GPU."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxqr
from jaxqr import simulate
from jaxqr.runner import compiling

COUNTS = simulate.heteroskedastic(subjects=200).data
MEASUREMENTS = COUNTS.assign(
    y=np.log1p(COUNTS["y"]).clip(upper=4.5).round(2), week=np.arange(len(COUNTS)) % 7, z=np.sin(np.arange(len(COUNTS)))
)
RICH_FORMULA = "y ~ x + treated + s(z) + (1 + x | subject) + (1 | week)"
SHORT = {"replicates": 4, "draws": 20, "warmup": 20}


class Found(NamedTuple):
    function: Callable[..., Any]
    arguments: Any
    """Their shapes and dtypes."""
    is_double: bool


@contextmanager
def as_on_a_gpu() -> Iterator[list[Found]]:
    """Have jaxqr take an accelerator's paths, and list each program as it is first asked for."""
    found = []
    start = compiling._start

    def noted(function: Callable[..., Any], arguments: Any, *others: Any) -> Any:
        found.append(Found(function, jax.eval_shape(lambda each: each, arguments), jax.enable_x64.value))
        return start(function, arguments, *others)

    with mock.patch.object(jax, "default_backend", lambda: "gpu"), mock.patch.object(compiling, "_start", noted):
        yield found


def _ask_either_model(fit: jaxqr.Fit) -> None:
    fit.summary()
    fit.predict_interval()
    fit.criteria()
    fit.sensitivity()


def _ask_the_joint_model(fit: jaxqr.Fit) -> None:
    _ask_either_model(fit)
    new = fit.data.head(10).assign(subject=-1)
    assert isinstance(fit.notes, list)
    fit.cdf(3)
    fit.posterior_predictive()
    fit.predict(new, given=new)
    fit.population_effects("treated")


def _papers_counts() -> None:
    _ask_either_model(jaxqr.fit(simulate.FORMULA, COUNTS, **SHORT))


def _papers_rich() -> None:
    jaxqr.fit(RICH_FORMULA, MEASUREMENTS, response="continuous", **SHORT).summary()


def _joint_counts() -> None:
    _ask_the_joint_model(jaxqr.fit(simulate.FORMULA, COUNTS, joint=True, **SHORT))


def _joint_rich() -> None:
    jaxqr.fit(RICH_FORMULA, MEASUREMENTS, joint=True, response="continuous", bounds=(None, 4.5), **SHORT).summary()


def _approximated() -> None:
    jaxqr.fit(simulate.FORMULA, COUNTS, joint=True, method="laplace").summary()


def _many() -> None:
    jaxqr.fit_many(simulate.FORMULA, [COUNTS] * 4, joint=True, method="laplace")


WORK = {
    "paper's": _papers_counts,
    "paper's, rich": _papers_rich,
    "joint": _joint_counts,
    "joint, rich": _joint_rich,
    "approximated": _approximated,
    "fit_many": _many,
}
"""The rich model has measurements, a smooth, a random slope and a crossed factor. The joint one has a bound too."""
