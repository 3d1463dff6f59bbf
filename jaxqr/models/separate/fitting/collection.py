"""A run's results as a posterior of the paper's model."""

from dataclasses import replace

import jax
import numpy as np

from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.models.separate.smoothing import Rounded
from jaxqr.models.separate.state import Model
from jaxqr.posterior.smooths import smooth_draws
from jaxqr.preparation.panel import Prepared
from jaxqr.runner.results import Results
from jaxqr.runner.settings import Settings


def collect(results: Results, dataset: int, prepared: Prepared, model: Model, settings: Settings) -> Posterior:
    """The posterior of the data set with the index `dataset`."""
    design = prepared.design
    basis = prepared.basis
    unit = design.scaling.unit
    sweeps = settings.replicates * results.draws
    if design.is_measured:
        model = replace(model, smoothing=Rounded(design.scaling.step))

    def quantiles_first(draws: np.ndarray) -> np.ndarray:
        """This data set's draws. The runner puts the replicates before the quantiles, and the record after."""
        return draws[dataset].swapaxes(0, 1)

    def in_user_units(factor: int, effects: np.ndarray) -> np.ndarray:
        unpadded = effects.take(prepared.places[factor], axis=-1)
        transform = (unit * basis.random[factor]).astype(effects.dtype)
        if len(transform) == 1:  # Several times as quick as the general product.
            return unpadded[..., 0, :, None] * transform[0]
        return np.einsum("ij,...jn->...ni", transform, unpadded, order="C")

    trace = jax.tree.map(lambda each: np.array(quantiles_first(each), float, order="C"), results.trace)
    standardised = trace.coefficients[..., prepared.columns]
    effect_draws = [quantiles_first(each) for each in results.effects]
    effect_means = [each[dataset] / sweeps for each in results.totals.effects]
    rows = np.ravel(prepared.panel.rows)
    tiled_scores = np.asarray(results.totals.scores)[dataset]
    scores = [np.bincount(rows, each.ravel(), len(design.y)) for each in tiled_scores]
    return Posterior(
        design=design,
        model=model,
        settings=settings,
        basis=basis,
        coefficients=design.origin + standardised @ (unit * basis.fixed.T),
        scale=unit * trace.scale,
        penalty=trace.penalty,
        roots=tuple(unit * each for each in trace.roots),
        stride=results.stride,
        effect_draws=tuple(in_user_units(factor, each) for factor, each in enumerate(effect_draws)),
        effect_means=tuple(in_user_units(factor, each) for factor, each in enumerate(effect_means)),
        scores=np.stack(scores) / (sweeps * unit),
        smooths=smooth_draws(design, basis, standardised, trace.smooth_sds) if design.smooths else None,
    )
