"""Each smooth's SD tau, drawn twice: given its wiggly coefficients b, and given b / tau.

The first draw mixes well where the curve is clear, and the second where it is nearly straight (Yu and Meng 2011). Each
writes the half-Cauchy of scale A as a mixture that makes it conjugate, and draws the mixing variable afresh.
"""

import jax.numpy as jnp

from jaxqr.linalg.gaussian import gaussian_step
from jaxqr.mcmc.noise import NoiseRequest, StepNoise
from jaxqr.mcmc.priors.smooths import SMOOTH_SCALE, BySmooth, Wiggly, by_smooth
from jaxqr.panel.axes import ByTerm
from jaxqr.panel.fixed_system import FixedSystem


def smooth_noise(wiggly: Wiggly) -> NoiseRequest:
    """Three gammas and a normal for each smooth."""
    return NoiseRequest((*(jnp.sum(wiggly, axis=1) + 1) / 2, *[1.0] * (2 * len(wiggly))), normals=len(wiggly))


def draw_smooth_sds(
    noise: StepNoise, sds: BySmooth, coefficients: ByTerm, likelihood: FixedSystem, wiggly: Wiggly
) -> tuple[BySmooth, ByTerm]:
    """tau, and what to add to the coefficients. The `likelihood` has its gradient at those.

    With k coefficients, and with U holding each smooth's b / tau in a row:

        c | tau ~ Exponential(1 / A^2 + 1 / tau^2),        tau^2 | b, c ~ IG((k + 1) / 2, c + b'b / 2),
        w | tau ~ Exponential((A^2 + tau^2) / 2),          tau | U, w is normal, with the precision U X'WX U' + w.
    """
    gammas, first, second = noise.gammas.reshape(3, -1)
    sds = jnp.sqrt((first / (SMOOTH_SCALE**-2 + sds**-2) + by_smooth(coefficients**2, wiggly) / 2) / gammas)
    units = wiggly * coefficients / sds[:, None]
    prior = 2 * second / (SMOOTH_SCALE**2 + sds**2)
    precision = units @ likelihood.precision @ units.T + jnp.diag(prior)
    step = gaussian_step(precision, units @ likelihood.gradient - prior * sds, noise.normals, 0.0)
    return jnp.abs(sds + step), step @ units
