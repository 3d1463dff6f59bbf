"""The joint model's first stage in NumPy, written from docs/method/joint-model.md and not from the sampler."""

import generative
import numpy as np
from scipy import special, stats

from jaxqr.models.joint import parameters as priors
from jaxqr.models.joint.distribution import KNOTS, Shape
from jaxqr.models.joint.parameters import JointParameters


def broken_line(values, knots, slopes):
    def hinge(t):
        return (t + np.sqrt(t**2 + 0.25)) / 2

    bends = ((slopes[at + 1] - slopes[at]) * (hinge(values - knot) - hinge(-knot)) for at, knot in enumerate(knots))
    return slopes[0] * values + sum(bends)


def survival(counts, location, linear, shape, typical, centre):
    """P(Y > count), for one draw or several along a last axis. `linear` holds the three predictors, by row."""
    top, size = np.log(np.maximum(counts, 0) + 0.5), np.logaddexp(0, location) - np.logaddexp(0, centre)
    log_scale, tilt = (
        linear[at] + shape.by_size[at, 0] * size + shape.by_size[at, 1] * (np.hypot(size, 1) - 1) for at in (0, 1)
    )
    share = np.tanh(np.exp(-centre) / (np.exp(typical) * np.pi / np.sqrt(3)) ** 2)
    variance = 1 - share + 2 * share * np.exp(centre) / (np.exp(top) + np.exp(location))
    residual = broken_line((top - location) / np.exp(log_scale) / np.sqrt(variance), [0], [np.exp(tilt), np.exp(-tilt)])
    bends = 0.8 * np.sin(np.arctan(shape.bends / 0.8))
    slopes = [np.exp(bends[at:3].sum(axis=0)) for at in range(4)]
    slopes += [np.exp(bends[3 : at + 1].sum(axis=0)) for at in range(3, 6)]
    return np.where(counts < 0, 1, special.expit(-broken_line(residual, KNOTS, slopes)) * special.expit(-linear[2]))


def layout():
    """24 rows of 8 subjects with correlated slopes, in 4 sites, crossed with 5 raters."""
    fixed, (subjects,), offset = generative.layout("slopes")
    (site, *_), (_, rater) = (generative.layout(each)[1] for each in ("nested intercepts", "crossed intercepts"))
    return fixed, [site, subjects, rater], offset


def draw_prior(prior, count, seed=0):
    """With the draws as a first axis."""
    random, (fixed, groups, _) = np.random.default_rng(seed), layout()
    terms, degrees = fixed.shape[1], priors.SLOPE_DEGREES
    scales = priors.SLOPE_SCALES * np.sqrt(degrees / random.chisquare(degrees, (count, 3)) / (terms - 1))
    linear = random.normal(0, scales[..., None], (count, 3, terms))
    linear[..., 0] = random.normal(priors.INTERCEPT_MEANS, priors.INTERCEPT_SDS, (count, 3))
    others = random.normal(0, priors.SIZE_SDS, (count, 2, 2)), random.normal(0, priors.BEND_SD, (count, len(KNOTS)))
    shape = Shape(linear, *others)
    sizes = [(1 if each.columns is None else each.columns.shape[1], each.codes.max() + 1) for each in groups]
    roots = [np.stack([generative.draw_root(random, prior, (size,)) for _ in range(count)]) for size, _ in sizes]
    roots.append(np.abs(random.normal(0, priors.SPREAD_SD_SCALE, (count, 1, 1))))
    sizes.append((1, sizes[1][1]))
    effects = tuple(root @ random.normal(size=(count, *size)) for root, size in zip(roots, sizes, strict=True))
    coefficients = random.normal(0, [prior.intercept_scale, *[prior.coefficient_scale] * (terms - 1)], (count, terms))
    return JointParameters(coefficients, shape, effects, tuple(roots))


def survival_of(draws, centre):
    """The function from counts, (rows, draws), to their `survival`."""
    fixed, groups, offset = layout()
    location, linear = (
        offset[:, None] + fixed @ draws.coefficients.T,
        np.einsum("dpk,rk->prd", draws.shape.linear, fixed),
    )
    for (codes, columns, _), effects in zip(groups, draws.effects, strict=False):
        location += np.einsum(
            "dlr,rl->rd", effects[..., codes], np.ones((len(codes), 1)) if columns is None else columns
        )
    linear[0] += draws.effects[-1][:, 0, groups[1].codes].T
    shape = Shape(*(np.moveaxis(each, 0, -1) for each in draws.shape))
    return lambda counts: survival(counts, location, linear, shape, draws.shape.linear[:, 0, 0], centre)


def draw_counts(draws, centre, largest=2**20):
    """(draws, rows), by bisection. Those above `largest` come out as that."""
    beyond = survival_of(draws, centre)
    uniforms = np.random.default_rng(1).random((len(layout()[0]), len(draws.coefficients)))
    low, high = np.full(uniforms.shape, -1.0), np.full(uniforms.shape, float(largest))
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        is_over = beyond(middle) < uniforms
        low, high = np.where(is_over | (middle == high), low, middle), np.where(is_over, middle, high)
    return high.T


def log_posterior(draws, counts, prior, centre):
    """Of each draw, up to a constant, as a density of the roots' entries."""
    beyond, shape, terms = survival_of(draws, centre), draws.shape, draws.coefficients.shape[1]
    total = np.log(beyond(counts[:, None] - 1) - beyond(counts[:, None])).sum(axis=0)
    scales = [prior.intercept_scale, *[prior.coefficient_scale] * (terms - 1)]
    normals = [(draws.coefficients, 0, scales), (shape.linear[..., 0], priors.INTERCEPT_MEANS, priors.INTERCEPT_SDS)]
    normals += [(shape.by_size, 0, priors.SIZE_SDS), (shape.bends, 0, priors.BEND_SD)]
    total += sum(stats.norm.logpdf(*each).reshape(len(total), -1).sum(axis=1) for each in normals)
    for at, scale in enumerate(priors.SLOPE_SCALES):
        slopes = stats.multivariate_t(shape=np.eye(terms - 1) * scale**2 / (terms - 1), df=priors.SLOPE_DEGREES)
        total += slopes.logpdf(shape.linear[:, at, 1:])
    sd_scales = [*[prior.sd_scale] * (len(draws.roots) - 1), priors.SPREAD_SD_SCALE]
    for roots, effects, scale in zip(draws.roots, draws.effects, sd_scales, strict=True):
        sds = np.linalg.norm(roots, axis=-1)
        total += stats.halfnorm.logpdf(sds, scale=scale).sum(axis=1)
        total += [stats.multivariate_normal(cov=a @ a.T).logpdf(b.T).sum() for a, b in zip(roots, effects, strict=True)]
        if roots.shape[-1] == 2:  # The LKJ, and the Jacobian from the second row to its length and the correlation.
            total += (2 * prior.correlation_shape - 1) * np.log(roots[:, 1, 1] / sds[:, 1]) - np.log(sds[:, 1])
    return total
