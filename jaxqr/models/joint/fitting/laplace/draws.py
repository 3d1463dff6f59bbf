"""Draws from the normal, and of each subject's effects given them.

The draws come in pairs, mirrored about the mean, that share their effects' random numbers. So how an estimate moves
with the parameters, which its standard error needs, shows with next to no Monte Carlo error.
"""

import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from jaxqr.models.joint.fitting.laplace.curvature import Normal, mean_and_log_sd
from jaxqr.models.joint.fitting.laplace.surface import Surface
from jaxqr.models.joint.parameters import JointParameters
from jaxqr.models.joint.quadrature.guides import Guides
from jaxqr.runner.calls import call_fused
from jaxqr.runner.threads import in_threads

BLUR = 0.2
"""In a subject's posterior SDs: about half the gap between two nodes, which it fills."""


def paired_normals(random: np.random.Generator, count: int, size: int, shared: int = 0) -> np.ndarray:
    """(count, size). The last few are `shared` by a pair, as the other effects' random numbers are."""
    first = _exact_normals(random, count // 2, size - shared)
    mirrored = np.stack([first, -first], axis=1).reshape(count, -1)
    return np.hstack([mirrored, _exact_normals(random, count // 2, shared).repeat(2, axis=0)])


def _exact_normals(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    """If they are enough, they have exactly a standard normal's two moments."""
    normals = random.standard_normal((count, size))
    normals -= normals.mean(axis=0)
    if not 0 < size < count:
        return normals
    left, _, right = linalg.svd(normals, full_matrices=False)
    return left @ right * np.sqrt(count)


def draw_effects(
    surface: Surface, normal: Normal, normals: np.ndarray, drawn: JointParameters, random: np.random.Generator
) -> np.ndarray:
    """(draws, effects + 1, subjects), given the parameters that these `normals` led to.

    A draw takes one of a subject's nodes at the mode. It moves that as the posterior's mean and SD move with the
    parameters, and then as the guide does.
    """
    table = surface.table
    mode = normal.mode
    at_mode = mean_and_log_sd(mode.moments)
    size, places = at_mode.shape[1:]
    of_fixed = (table.links @ table.fixed).reshape(size - 1, places, -1).swapaxes(1, 2)
    of_climbed = table.links @ table.climbed
    of_scale = (table.averages @ table.shaping).T
    roots = surface.chart.joined_root(drawn).transpose(1, 2, 0)
    climbed = surface.chart.climbed_effects(drawn)
    cut = table.packing.cut
    found = np.empty((len(normals), size, len(table.packing.places)), np.float32)
    block_of = table.packing.places // (places // table.packing.blocks)
    streams = random.spawn(table.packing.blocks)

    def fill(block: int) -> None:
        (mean, log_sd), responses, placing = cut((at_mode, normal.responses, surface.placing), block)
        assert placing is not None
        picked = _picked(*surface.finer_nodes(mode, block), len(normals) // 2, streams[block])
        blur = BLUR * np.exp(log_sd)[:, None] * streams[block].standard_normal(picked.shape, np.float32)
        scatter = (1 - BLUR**2) ** 0.5 * (picked - mean[:, None]) + blur
        moves, widenings = np.moveaxis(np.tensordot(normals.astype(np.float32), responses, 1), 0, 2)
        widths = widenings + np.hypot(1, widenings)  # Like an exponential near zero, but it cannot explode.
        units = mean[:, None] + moves + widths * scatter.repeat(2, axis=1)

        location = drawn.coefficients @ cut(of_fixed, block)
        own = cut(np.arange(of_climbed.shape[0]).reshape(size - 1, places), block)
        location += [climbed @ of_climbed[each].T for each in own] if climbed.size else 0
        log_scale = drawn.shape.linear[:, 0] @ cut(of_scale, block)
        effects = call_fused(place_effects, placing.guides, roots, np.concatenate([location, log_scale[None]]), units)
        first, end = np.searchsorted(block_of, [block, block + 1])
        found[..., first:end] = effects[..., : end - first].swapaxes(0, 1)

    in_threads(fill, range(table.packing.blocks))
    return found


def place_effects(
    guides: Guides,
    roots: Float[Array, "effects+1 effects+1 draws"],
    fixed: Float[Array, "effects+1 draws subjects"],
    units: Float[Array, "effects+1 draws subjects"],
) -> Float[Array, "effects+1 draws subjects"]:
    by_draw = Guides(guides.curvature[:, :, None], guides.pull[:, None])
    return by_draw.conditional(roots[..., None], fixed).effects(units).astype(units.dtype)


def _picked(nodes: np.ndarray, shares: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """(effects + 1, count, subjects): each subject's nodes in a random order, each as often as its share says."""
    subjects = shares.shape[1]
    reached = np.cumsum(shares, axis=0, dtype=float)
    reached = np.floor(count * (reached / reached[-1]) + random.random(subjects)).astype(int)
    times = np.diff(reached, axis=0, prepend=0)
    in_order = np.tile(np.arange(len(times)), subjects).repeat(times.T.ravel()).reshape(subjects, count)
    return np.take_along_axis(nodes, random.permuted(in_order, axis=1).T[None], axis=1)
