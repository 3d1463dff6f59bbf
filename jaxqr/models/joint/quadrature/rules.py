"""Where the nodes of the quadrature lie, in SDs of a subject's guide.

The location's effects get a lattice that is stretched into the tails, and shifted at random for each subject. Many
subjects have the same few counts, so the errors of a fixed rule would add up, where these cancel. The spread effect
is nearly normal, and gets Gauss-Hermite nodes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqr.panel.axes import AnyArray

ByNode = Float[AnyArray, "nodes subjects"]

MOST_EFFECTS = 2
"""On the location. Each further one would take three times the nodes."""


class Size(NamedTuple):
    """Of a rule."""

    points: int
    """Of the lattice, for each node of the spread. Those take turns along it."""
    generator: tuple[int, ...]
    """The step from one point to the next, along each effect."""
    spreads: int
    core: float
    """A point t of the lattice becomes the node `core` sinh(t). So the nodes are about even within this distance."""
    reach: float


SIZES = {
    1: (
        Size(12, (1,), 4, 1, 6),
        Size(24, (1,), 6, 1.2, 9),
        Size(48, (1,), 8, 1, 10),
        Size(80, (1,), 12, 1, 12),
        Size(144, (1,), 16, 1, 14),
    ),
    2: (Size(34, (1, 21), 4, 1.5, 6), Size(89, (1, 55), 6, 1.5, 8), Size(233, (1, 144), 8, 1.5, 11)),
}
"""By the number of effects, from coarse to fine. The pairs are Fibonacci numbers, which fill a square most evenly."""


class Rule(NamedTuple):
    """Some nodes, before each subject's shift."""

    lattice: Float[AnyArray, "effects nodes"]
    """In the unit cube."""
    stretch: Float[AnyArray, "2"]
    """The lattice's width in t, and the core."""
    spread: Float[AnyArray, " nodes"]
    log_weights: Float[AnyArray, " nodes"]

    @classmethod
    def of(cls, size: Size) -> "Rule":
        spread, weights = np.polynomial.hermite_e.hermegauss(size.spreads)
        effects = len(size.generator)
        count = size.points * size.spreads
        lattice = np.outer(size.generator, np.arange(count)) / count
        width = 2 * np.arcsinh(size.reach / size.core)
        cell = width**effects / size.points
        # Hermite's weights include the normal's kernel, and so does what they multiply.
        log_weights = np.log(cell * weights) + spread**2 / 2 - (effects + 1) * np.log(2 * np.pi) / 2
        return cls(
            lattice=lattice,
            stretch=np.array([width, size.core]),
            spread=np.tile(spread, size.points),
            log_weights=np.tile(log_weights, size.points),
        )

    def parts(self, nodes: int) -> list["Rule"]:
        """Rules of so many nodes each, whose integrals add up to this one's."""
        count = -(-len(self.spread) // nodes)
        # The last is filled up with repeats, which share their node's weight.
        chosen = np.resize(np.arange(len(self.spread)), count * nodes)
        log_weights = self.log_weights - np.log(np.bincount(chosen))
        return [
            Rule(self.lattice[:, each], self.stretch, self.spread[each], log_weights[each])
            for each in np.split(chosen, count)
        ]

    def nodes(self, shifts: Float[AnyArray, "effects subjects"]) -> tuple[list[ByNode], ByNode]:
        """Each subject's nodes for each effect and then the spread, and their log weights. For NumPy or JAX."""
        arrays = shifts.__array_namespace__()
        lattice, (width, core), spread, log_weights = (each.astype(shifts.dtype)[..., None] for each in self)
        units = []
        for points, shift in zip(lattice, shifts, strict=True):
            even = (points + shift - arrays.floor(points + shift) - 0.5) * width
            grown = arrays.exp(even)
            units.append((grown - 1 / grown) * (core * 0.5))
            log_weights = log_weights + arrays.log((grown + 1 / grown) * (core * 0.5))
        return [*units, arrays.broadcast_to(spread, log_weights.shape)], log_weights


def rules_in_parts(effects: int) -> Sequence[Sequence[Rule | None]]:
    """Each of `SIZES`, in parts as large as the coarsest, so that one program serves all. No effects need no rule."""
    if not effects:
        return [[None], [None]]
    rules = [Rule.of(each) for each in SIZES[effects]]
    return [each.parts(len(rules[0].spread)) for each in rules]
