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
    results: Results, dataset: int, prepared: Prepared, model: JointModel, settings: Settings
) -> FirstStage:
    """The first stage of the data set with the index `dataset`."""
    design = prepared.design
    shaping = shaping_columns(design)
    trace = jax.tree.map(lambda each: np.array(each[dataset, :, 0], float), results.trace)  # A replicate has one lane.

    # The panel's columns and levels are padded, and in an order of its own.
    coefficients = in_single_precision(trace.coefficients.take(prepared.columns, axis=-1))
    gradients = in_single_precision(trace.gradients.take(prepared.columns, axis=-1))
    shape = jax.tree.map(in_single_precision, trace.shape)
    among_shaping = np.searchsorted(shaping_in_panel(prepared), prepared.columns[list(shaping)])
    linear = shape.linear.take(among_shaping, axis=-1)
    effect_draws = []
    effect_means = []
    for entry, owner in enumerate(owners(prepared.panel)):
        places = prepared.places[owner]
        effect_draws.append(coarsened(results.effects[entry][dataset, :, 0].take(places, axis=-1), EFFECT_STEPS))
        totals = results.totals.effects[entry][dataset, 0].take(places, axis=-1)
        effect_means.append(totals / (settings.replicates * results.draws))

    return FirstStage(
        design=design,
        model=replace(model, shaping=shaping),
        settings=settings,
        basis=prepared.basis,
        coefficients=coefficients,
        smooths=smooths_of(design, prepared.basis, coefficients, linear, trace.smooth_sds),
        shape=shape._replace(linear=linear),
        ranges=ranges_of(design, prepared.basis),
        unit_terms=unit_terms(design),
        roots=tuple(map(in_single_precision, trace.roots)),
        gradients=gradients,
        paths=Path(trace.paths.acceptance.astype(np.float32), trace.paths.is_divergent.astype(bool)),
        stride=results.stride,
        effect_draws=tuple(effect_draws),
        effect_means=tuple(effect_means),
    )


def smooths_of(
    design: Design, basis: Basis, coefficients: np.ndarray, linear: np.ndarray, sds: np.ndarray | None
) -> SmoothDraws | None:
    """The record of any smooths, from the draws of the location's coefficients, of `Shape.linear` and of their SDs."""
    if sds is None:
        return None
    sets = np.zeros((1 + linear.shape[-2], *coefficients.shape))
    sets[0] = coefficients
    sets[1:, ..., list(shaping_columns(design))] = np.moveaxis(linear, -2, 0)
    return smooth_draws(design, basis, sets, np.moveaxis(sds, -2, 0))
