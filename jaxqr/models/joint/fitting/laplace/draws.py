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
from jaxqr.runner.compiling import call_fused, in_threads

BLUR = 0.2
"""In a subject's posterior SDs: about half the gap between two nodes, which it fills."""


def paired_normals(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    """(count, size). If they are enough, each pair's first members have exactly a standard normal's two moments."""
    first = random.standard_normal((count // 2, size))
    if len(first) > size:
        first -= first.mean(axis=0)
        left, _, right = linalg.svd(first, full_matrices=False)
        first = left @ right * np.sqrt(len(first))
    return np.stack([first, -first], axis=1).reshape(count, size)


def draw_effects(
    surface: Surface, normal: Normal, normals: np.ndarray, drawn: JointParameters, random: np.random.Generator
) -> np.ndarray:
    """(draws, effects + 1, subjects), given the parameters that these `normals` led to.

    A draw takes one of a subject's nodes at the mode. It moves that as the posterior's mean and SD move with the
    parameters, and then as the guide does.
    """
    table, mode = surface.table, normal.mode
    at_mode = mean_and_log_sd(mode.moments)
    size, places = at_mode.shape[1:]
    of_location = (table.links @ table.fixed).reshape(size - 1, places, -1).swapaxes(1, 2)
    of_scale = (table.averages @ table.shaping).T
    roots = np.zeros((size, size, len(normals)))
    roots[:-1, :-1], roots[-1:, -1:] = (np.transpose(each, (1, 2, 0)) for each in drawn.roots)
    found = np.empty((len(normals), size, len(table.packing.places)), np.float32)
    block_of = table.packing.places // (places // table.packing.blocks)
    streams = random.spawn(table.packing.blocks)

    def fill(block: int) -> None:
        (mean, log_sd), responses, guides = surface.cut((at_mode, normal.responses, surface.guides), block)
        picked = _picked(*surface.nodes(mode, block), len(normals) // 2, streams[block])
        blur = BLUR * np.exp(log_sd)[:, None] * streams[block].standard_normal(picked.shape, np.float32)
        scatter = (1 - BLUR**2) ** 0.5 * (picked - mean[:, None]) + blur
        moves, widenings = np.moveaxis(np.tensordot(normals.astype(np.float32), responses, 1), 0, 2)
        widths = widenings + np.hypot(1, widenings)  # Like an exponential near zero, but it cannot explode.
        units = mean[:, None] + moves + widths * scatter.repeat(2, axis=1)

        location = drawn.coefficients @ surface.cut(of_location, block)
        log_scale = drawn.shape.linear[:, 0] @ surface.cut(of_scale, block)
        effects = call_fused(place_effects, guides, roots, np.concatenate([location, log_scale[None]]), units)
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
