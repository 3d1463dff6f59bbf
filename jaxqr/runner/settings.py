"""How much to sample, and where."""

from dataclasses import dataclass
from typing import NamedTuple


class Length(NamedTuple):
    """The length of a run, in sweeps."""

    warmup: int
    draws: int


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of `jaxqr.fit` that bear on the run and not on the model."""

    quantiles: tuple[float, ...]
    replicates: int
    draws: int
    warmup: int
    thin: int
    seed: int
    dtype: str
    shard: str
    effect_draws: int | None
    target_ess: float | None
    max_draws: int
