"""A fit of the paper's model in a file."""

import numpy as np

from jaxqr.models.separate.fitting.parameters import parameters
from jaxqr.models.separate.fitting.record import Correction, Posterior
from jaxqr.models.separate.smoothing import SMOOTHINGS, Rounded
from jaxqr.models.separate.state import Model
from jaxqr.posterior.dataset import posterior_dataset
from jaxqr.posterior.runs import read_run, write_run
from jaxqr.posterior.storage import Contents, describe_choice, rebuild_choice


def write_separate(posterior: Posterior) -> Contents:
    description, arrays = write_run(posterior)
    model = posterior.model
    correction = posterior.correction
    description |= {
        "smoothing": describe_choice(model.smoothing),
        "sampler": model.sampler,
        "jackknife_folds": correction.folds if correction else None,
    }
    arrays |= {"scores": posterior.scores, "penalty": posterior.penalty}
    if correction:
        arrays |= {"jackknife_shift": correction.shift, "jackknife_loadings": correction.error_sources}
    draws = posterior_dataset(posterior.quantiles, parameters(posterior))
    return Contents(posterior.design, model.prior, description, arrays, draws)


def read_separate(contents: Contents) -> Posterior:
    """The record in a file. Arrays that do not fit their description are a `ValueError`."""
    design, prior, described, arrays, draws = contents
    if arrays["scores"].shape != (draws.sizes["quantile"], len(design.y)):
        raise ValueError("The scores are not of the table's rows.")
    folds = described["jackknife_folds"]
    smoothings = {Rounded.name: Rounded()} if design.is_measured else SMOOTHINGS
    smoothing = rebuild_choice(smoothings, described["smoothing"])
    return Posterior(
        design=design,
        model=Model(prior, smoothing, described["sampler"]),
        **read_run(design, described, arrays),
        coefficients=np.ascontiguousarray(draws["beta"].values),
        scale=np.ascontiguousarray(draws["sigma"].values),
        penalty=arrays["penalty"],
        scores=arrays["scores"],
        correction=Correction(folds, arrays["jackknife_shift"], arrays["jackknife_loadings"]) if folds else None,
    )
