"""Where the nodes of the quadrature lie, as deviates: in SDs of a subject's guide.

The location's effects get a lattice that is stretched into the tails, and shifted at random for each subject. Many
subjects have the same few counts, so the errors of a fixed rule would add up, where these cancel. The spread effect
is nearly normal, and gets Gauss-Hermite nodes.
"""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqr.panel.axes import AnyArray

ByNode = Float[AnyArray, "nodes subjects"]

MOST_EFFECTS = 2
"""The most effects that a subject may have on the location. Each further one would take three times the nodes."""


class Size(NamedTuple):
    """How many nodes a rule has, and how far they reach."""

    points: int
    """The lattice's points for each node of the spread. The spread's nodes take turns along the lattice."""
    generator: tuple[int, ...]
    """The step from one point to the next, along each effect."""
    spreads: int
    """The spread's Gauss-Hermite nodes."""
    core: float
    """A point t of the lattice becomes the node `core` sinh(t). So the nodes are about even within this distance."""
    reach: float
    """The furthest that a node can lie from zero."""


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
"""The rules for each number of effects, from coarse to fine. Fibonacci numbers fill a square most evenly."""


class Rule(NamedTuple):
    """Some nodes, before each subject's shift."""

    lattice: Float[AnyArray, "effects nodes"]
    """The points for the location's effects, as shares of the lattice's width. Only their fractional parts count."""
    stretch: Float[AnyArray, "2"]
    """The lattice's width in t, and the core."""
    spread: Float[AnyArray, " nodes"]
    """The spread's deviate at each node."""
    log_weights: Float[AnyArray, " nodes"]
    """The logarithms of the weights before the stretch. They include the constant of the effects' normal prior."""

    @classmethod
    def of(cls, size: Size) -> "Rule":
        spread, weights = np.polynomial.hermite_e.hermegauss(size.spreads)
        effects = len(size.generator)
        count = size.points * size.spreads
        lattice = np.outer(size.generator, np.arange(count)) / count
        width = 2 * np.arcsinh(size.reach / size.core)
        cell = width**effects / size.points  # The volume in t that one point stands for.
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
        count = ceil(len(self.spread) / nodes)
        # The last part is filled up with repeats, which share their node's weight.
        chosen = np.resize(np.arange(len(self.spread)), count * nodes)
        log_weights = self.log_weights - np.log(np.bincount(chosen))
        return [
            Rule(self.lattice[:, each], self.stretch, self.spread[each], log_weights[each])
            for each in np.split(chosen, count)
        ]

    def nodes(self, shifts: Float[AnyArray, "effects subjects"]) -> tuple[list[ByNode], ByNode]:
        """Each subject's deviates at the nodes, and the nodes' log weights. It serves NumPy or JAX.

        The list has the deviates of each effect, and then those of the spread.
        """
        arrays = shifts.__array_namespace__()
        # A last axis makes room for the subjects.
        lattice, stretch, spread, log_weights = (each.astype(shifts.dtype)[..., None] for each in self)
        width, core = stretch
        deviates = []
        for points, shift in zip(lattice, shifts, strict=True):
            shifted = points + shift
            t = (shifted - arrays.floor(shifted) - 0.5) * width
            # The node is core sinh(t), and its weight gains the derivative core cosh(t).
            grown = arrays.exp(t)
            deviates.append((grown - 1 / grown) * (core * 0.5))
            log_weights = log_weights + arrays.log((grown + 1 / grown) * (core * 0.5))
        return [*deviates, arrays.broadcast_to(spread, log_weights.shape)], log_weights


def rules_in_parts(effects: int) -> Sequence[Sequence[Rule | None]]:
    """The rules of `SIZES` for so many effects, each in parts as large as the coarsest, so that one program serves all.

    Without effects there is nothing to integrate, and None stands for the rule and for the finer one that checks it.
    """
    if not effects:
        return [[None], [None]]
    rules = [Rule.of(each) for each in SIZES[effects]]
    nodes = len(rules[0].spread)
    return [each.parts(nodes) for each in rules]
