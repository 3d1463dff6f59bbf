"""A run's results as the joint model's first stage."""

from dataclasses import replace

import jax
import numpy as np

from jaxqr.design import Design
from jaxqr.models.joint.fitting.digits import EFFECT_STEPS, coarsened, in_single_precision
from jaxqr.models.joint.fitting.leaning import unit_terms
from jaxqr.models.joint.fitting.ranges import ranges_of
from jaxqr.models.joint.fitting.record import FirstStage
from jaxqr.models.joint.fitting.shaping import shaping_columns, shaping_in_panel
from jaxqr.models.joint.parameters import JointModel, owners
from jaxqr.models.joint.steps.hamiltonian import Path
from jaxqr.posterior.smooths import SmoothDraws, smooth_draws
from jaxqr.preparation.basis import Basis
from jaxqr.preparation.panel import Prepared
from jaxqr.runner.results import Results
from jaxqr.runner.settings import Settings


def collect_joint(
    results: Results, position: int, prepared: Prepared, model: JointModel, settings: Settings
) -> FirstStage:
    """The first stage of the data set at `position`."""
    design, panel, basis, by_factor, columns = prepared
    places = [by_factor[at] for at in owners(panel)]
    model = replace(model, shaping=(shaping := shaping_columns(design)))
    trace = jax.tree.map(lambda each: np.array(each[position, :, 0], float), results.trace)
    trace = trace._replace(shape=jax.tree.map(in_single_precision, trace.shape))
    linear = trace.shape.linear.take(np.searchsorted(shaping_in_panel(prepared), columns[list(shaping)]), axis=-1)
    sweeps = settings.replicates * results.draws
    coefficients = in_single_precision(trace.coefficients.take(columns, axis=-1))
    return FirstStage(
        design=design,
        model=model,
        settings=settings,
        basis=basis,
        coefficients=coefficients,
        smooths=smooths_of(design, basis, coefficients, linear, trace.smooth_sds),
        shape=trace.shape._replace(linear=linear),
        ranges=ranges_of(design, basis),
        unit_terms=unit_terms(design),
        roots=tuple(map(in_single_precision, trace.roots)),
        gradients=in_single_precision(trace.gradients.take(columns, axis=-1)),
        paths=Path(trace.paths.acceptance.astype(np.float32), trace.paths.is_divergent.astype(bool)),
        stride=results.stride,
        effect_draws=tuple(
            coarsened(each[position, :, 0].take(place, axis=-1), EFFECT_STEPS)
            for each, place in zip(results.effects, places, strict=True)
        ),
        effect_means=tuple(
            each[position, 0].take(place, axis=-1) / sweeps
            for each, place in zip(results.totals.effects, places, strict=True)
        ),
    )


def smooths_of(
    design: Design, basis: Basis, coefficients: np.ndarray, linear: np.ndarray, sds: np.ndarray | None
) -> SmoothDraws | None:
    """From the draws of the location's coefficients, of `Shape.linear` and of the smooths' SDs, if there are any."""
    if sds is None:
        return None
    sets = np.zeros((1 + linear.shape[-2], *coefficients.shape))
    sets[0] = coefficients
    sets[1:, ..., list(shaping_columns(design))] = np.moveaxis(linear, -2, 0)
    return smooth_draws(design, basis, sets, np.moveaxis(sds, -2, 0))
