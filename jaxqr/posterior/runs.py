"""The part of a record that every model has: its settings, its basis and its random effects."""

from dataclasses import asdict, fields
from typing import Any, Protocol

import jax
import numpy as np

from jaxqr.design import Design
from jaxqr.posterior.smooths import SmoothDraws
from jaxqr.preparation.basis import Basis
from jaxqr.runner.settings import Settings

Description = dict[str, Any]
Arrays = dict[str, np.ndarray]

_BY_FACTOR = ("roots", "effect_draws", "effect_means")
"""The fields of a record that hold one array for each factor."""


class Sampled(Protocol):
    """What either model's record has of its run."""

    @property
    def settings(self) -> Settings: ...

    @property
    def basis(self) -> Basis: ...

    @property
    def stride(self) -> int: ...

    @property
    def smooths(self) -> SmoothDraws | None: ...


def write_run(run: Sampled) -> tuple[Description, Arrays]:
    """A run as the description and the named arrays that a file holds."""
    by_factor = {"basis": run.basis.random}
    by_factor |= {name: getattr(run, name) for name in _BY_FACTOR}
    arrays: Arrays = {}
    for name, values in by_factor.items():
        arrays |= {f"{name}_{factor}": each for factor, each in enumerate(values)}
    if run.smooths:
        arrays |= {f"smooth_{name}": each for name, each in run.smooths._asdict().items()}
    arrays["basis"] = run.basis.fixed
    return {"settings": asdict(run.settings), "stride": run.stride}, arrays


def read_run(design: Design, described: Description, arrays: Arrays, further: int = 0) -> dict[str, Any]:
    """The fields that `write_run` wrote. A model may have `further` effects, after the factors' own."""
    factors = len(design.groupings)

    def by_factor(name: str, count: int) -> tuple[np.ndarray, ...]:
        return tuple(arrays[f"{name}_{factor}"] for factor in range(count))

    settings = dict(described["settings"])
    settings["quantiles"] = tuple(settings["quantiles"])  # JSON has only lists.
    smooths = None
    if design.smooths:
        smooths = SmoothDraws(sds=arrays["smooth_sds"], information=arrays["smooth_information"])
    return {
        "settings": Settings(**settings),
        "basis": Basis(arrays["basis"], by_factor("basis", factors)),
        "stride": described["stride"],
        "smooths": smooths,
        **{name: by_factor(name, factors + further) for name in _BY_FACTOR},
    }


def freeze(record: Any) -> None:
    """Make a dataclass's arrays read-only."""
    for leaf in jax.tree.leaves([getattr(record, field.name) for field in fields(record)]):
        if isinstance(leaf, np.ndarray):
            leaf.flags.writeable = False
