"""Each smooth's SD omega, drawn twice: given its wiggly coefficients c, and given c / omega.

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
    """Each smooth takes a gamma, two exponentials and a normal."""
    shapes = (jnp.sum(wiggly, axis=1) + 1) / 2
    exponentials = [1.0] * (2 * len(wiggly))  # An exponential is a gamma of shape one.
    return NoiseRequest(gamma_shapes=(*shapes, *exponentials), normals=len(wiggly))


def draw_smooth_sds(
    noise: StepNoise, sds: BySmooth, coefficients: ByTerm, likelihood: FixedSystem, wiggly: Wiggly
) -> tuple[BySmooth, ByTerm]:
    """The new omega, and what to add to the `coefficients`, at which the `likelihood` has its gradient.

    With k coefficients, with a and w the two mixing variables, and with U holding each smooth's c / omega in a row:

        a | omega ~ Exponential(1 / A^2 + 1 / omega^2),    omega^2 | c, a ~ IG((k + 1) / 2, a + c'c / 2),
        w | omega ~ Exponential((A^2 + omega^2) / 2),      omega | U, w is normal, with the precision U X'WX U' + w.
    """
    gammas, exponentials_for_a, exponentials_for_w = noise.gammas.reshape(3, -1)
    a = exponentials_for_a / (SMOOTH_SCALE**-2 + sds**-2)
    sds = jnp.sqrt((a + by_smooth(coefficients**2, wiggly) / 2) / gammas)

    standardised = wiggly * coefficients / sds[:, None]  # U.
    w = 2 * exponentials_for_w / (SMOOTH_SCALE**2 + sds**2)
    precision = standardised @ likelihood.precision @ standardised.T + jnp.diag(w)
    gradient = standardised @ likelihood.gradient - w * sds
    step = gaussian_step(precision, gradient, noise.normals, overrelaxation=0.0)
    return jnp.abs(sds + step), step @ standardised
