"""The part of a saved fit that every model has: its settings, its basis and its random effects."""

from dataclasses import asdict
from typing import Any

import numpy as np

from jaxqr.design import Design
from jaxqr.posterior.joint_record import Run
from jaxqr.posterior.record import Posterior
from jaxqr.preparation.basis import Basis
from jaxqr.runner.settings import Settings

Description = dict[str, Any]
Arrays = dict[str, np.ndarray]

_BY_FACTOR = ("roots", "effect_draws", "effect_means")


def write_run(run: Run | Posterior) -> tuple[Description, Arrays]:
    by_factor = {"basis": run.basis.random, **{name: getattr(run, name) for name in _BY_FACTOR}}
    arrays = {f"{name}_{factor}": each for name, values in by_factor.items() for factor, each in enumerate(values)}
    return {"settings": asdict(run.settings), "stride": run.stride}, arrays | {"basis": run.basis.fixed}


def read_run(design: Design, described: Description, arrays: Arrays, *, spreads: bool) -> dict[str, Any]:
    """The fields that `write_run` wrote. With `spreads`, those effects follow the factors'."""
    factors = len(design.groupings)

    def by_factor(name: str, count: int) -> tuple[np.ndarray, ...]:
        return tuple(arrays[f"{name}_{factor}"] for factor in range(count))

    return {
        "settings": Settings(**described["settings"] | {"quantiles": tuple(described["settings"]["quantiles"])}),
        "basis": Basis(arrays["basis"], by_factor("basis", factors)),
        "stride": described["stride"],
        **{name: by_factor(name, factors + (spreads and factors > 0)) for name in _BY_FACTOR},
    }
