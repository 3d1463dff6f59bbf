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
"""The SD of the noise that fills the gaps between the nodes, in a subject's posterior SDs. It is about half a gap."""


def paired_normals(random: np.random.Generator, count: int, size: int, shared: int = 0) -> np.ndarray:
    """Standard normals in mirrored pairs, (count, size). A pair repeats the last `shared`, those of climbed effects."""
    first = _exact_normals(random, count // 2, size - shared)
    mirrored = np.stack([first, -first], axis=1).reshape(count, -1)
    return np.hstack([mirrored, _exact_normals(random, count // 2, shared).repeat(2, axis=0)])


def _exact_normals(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Standard normals whose means are exactly zero. If they are enough, their covariance is exactly the identity."""
    normals = random.standard_normal((count, size))
    normals -= normals.mean(axis=0)
    if not 0 < size < count:
        return normals
    left, _, right = linalg.svd(normals, full_matrices=False)
    return left @ right * np.sqrt(count)


def draw_effects(
    surface: Surface, normal: Normal, normals: np.ndarray, drawn: JointParameters, random: np.random.Generator
) -> np.ndarray:
    """Draw each subject's effects and spread, (draws, effects + 1, subjects), given the parameters that were `drawn`.

    A draw takes one of a subject's nodes at the mode, as a *deviate*: the effects in the SDs of the subject's guide.
    The deviate is moved as the posterior's mean and SD move with the `normals` behind the parameters. The guide, which
    moves with the parameters too, then turns it into effects.
    """
    table = surface.table
    packing = table.packing
    at_mode = mean_and_log_sd(normal.mode.moments)
    _, size, places = at_mode.shape
    # What a unit of each coefficient adds to each subject's effects and spread. See `Local.fixed_part`.
    by_coefficient = (table.links @ table.fixed).reshape(size - 1, places, -1).swapaxes(1, 2)
    by_climbed = table.links @ table.climbed
    rows_of_links = np.arange((size - 1) * places).reshape(size - 1, places)
    by_scale_coefficient = (table.averages @ table.shaping).T
    climbed = surface.chart.climbed_effects(drawn)
    roots = surface.chart.joined_root(drawn).transpose(1, 2, 0)

    found = np.empty((len(normals), size, len(packing.places)), np.float32)
    block_of = packing.places // (places // packing.blocks)
    streams = random.spawn(packing.blocks)

    def deviates_in(block: int) -> np.ndarray:
        mean, log_sd = packing.cut(at_mode, block)
        nodes, shares = surface.finer_nodes(normal.mode, block)
        picked = _picked(nodes, shares, len(normals) // 2, streams[block])
        blur = BLUR * np.exp(log_sd)[:, None] * streams[block].standard_normal(picked.shape, np.float32)
        by_pair = (1 - BLUR**2) ** 0.5 * (picked - mean[:, None]) + blur  # The variance stays the same.
        changes = np.tensordot(normals.astype(np.float32), packing.cut(normal.moment_slopes, block), 1)
        mean_change, log_sd_change = np.moveaxis(changes, 0, 2)
        widening = log_sd_change + np.hypot(1, log_sd_change)  # Like an exponential near zero, but it cannot explode.
        return mean[:, None] + mean_change + widening * by_pair.repeat(2, axis=1)

    def fixed_part_in(block: int) -> np.ndarray:
        location = drawn.coefficients @ packing.cut(by_coefficient, block)
        if climbed.size:
            location += [climbed @ by_climbed[rows].T for rows in packing.cut(rows_of_links, block)]
        log_scale = drawn.shape.linear[:, 0] @ packing.cut(by_scale_coefficient, block)
        return np.concatenate([location, log_scale[None]])

    def fill(block: int) -> None:
        assert surface.placing is not None
        guides = packing.cut(surface.placing.guides, block)
        effects = call_fused(place_effects, guides, roots, fixed_part_in(block), deviates_in(block))
        first, end = np.searchsorted(block_of, [block, block + 1])
        found[..., first:end] = effects[..., : end - first].swapaxes(0, 1)

    in_threads(fill, range(packing.blocks))
    return found


def place_effects(
    guides: Guides,
    roots: Float[Array, "effects+1 effects+1 draws"],
    fixed_part: Float[Array, "effects+1 draws subjects"],
    deviates: Float[Array, "effects+1 draws subjects"],
) -> Float[Array, "effects+1 draws subjects"]:
    """Turn deviates into effects, by the normal law that each subject's guide gives them in each draw."""
    by_draw = Guides(guides.curvature[:, :, None], guides.pull[:, None])
    return by_draw.conditional(roots[..., None], fixed_part).effects(deviates).astype(deviates.dtype)


def _picked(nodes: np.ndarray, shares: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Each subject's nodes in a random order, each as often as its share says: (effects + 1, count, subjects)."""
    subjects = shares.shape[1]
    # This is systematic resampling: one uniform for each subject decides how all its shares are rounded.
    cumulative = np.cumsum(shares, axis=0, dtype=float)
    reached = np.floor(count * (cumulative / cumulative[-1]) + random.random(subjects)).astype(int)
    times = np.diff(reached, axis=0, prepend=0)
    in_order = np.tile(np.arange(len(times)), subjects).repeat(times.T.ravel()).reshape(subjects, count)
    shuffled = random.permuted(in_order, axis=1)
    return np.take_along_axis(nodes, shuffled.T[None], axis=1)
