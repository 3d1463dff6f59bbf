"""What one chain costs and keeps: all that a plan needs to know of it."""

from typing import NamedTuple

FEW_ROWS = 50_000
"""Up to so many rows, compiling outweighs a default run."""


class Workload(NamedTuple):
    """One chain's costs, as its sampler states them."""

    quantiles: tuple[float, ...]
    """The quantile level of each lane of a replicate. Empty if one lane serves them all."""
    rows: int
    working_bytes: int
    """A first guess. The compiled program has the true figure."""
    chunk: int
    """Sweeps that draw their noise together."""
    shortest_call: int
    """The fewest sweeps that outweigh the cost of a call."""
    parameters: int
    """The numbers in one kept draw."""
    effects: int
    """The random effects in one draw."""
    effect_draws: tuple[int, int]
    """The fewest draws of the effects to keep, and the most that are kept unasked."""
    brief: bool
    """Whether compiling will take longer than a default run."""
    alone: bool = False
    """Whether a lane is quickest in a batch of its own on a CPU."""
    draws_ahead: bool = False
    """Whether `Sampler.draw_ahead` has any noise to give."""
    as_written: bool = False
    """See `Hints.as_written`."""

    @property
    def lanes(self) -> int:
        """How many lanes one replicate has."""
        return max(len(self.quantiles), 1)


def lane_bytes(rows: int, terms: int, effects: int) -> int:
    """Roughly, one chain's temporaries: some vectors of rows, and the products behind X'WX, S'WX and S'WS."""
    return 8 * rows * (16 + terms + effects * (terms + effects))
