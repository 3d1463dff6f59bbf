"""ArviZ gets the same draws in every group."""

from dataclasses import replace

import arviz
import numpy as np
import pytest
from fits import simulated
from joint_fits import tilted

from jaxqr import Fit

STRIDE = 8


def thinned(fit, axis):
    """Thin the effects' draws along `axis`, as a small `effect_draws` would, but without compiling another program."""
    record = fit._posterior
    effects = tuple(each.take(range(0, each.shape[axis], STRIDE), axis) for each in record.effect_draws)
    return Fit(replace(record, stride=STRIDE * record.stride, effect_draws=effects))


def paper():
    return thinned(simulated(smoothing="interval"), axis=2)


def joint():
    return thinned(tilted(), axis=1)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("make", [paper, joint])
def test_with_thinned_effects_loo_takes_the_efficiency_of_the_kept_draws(make):
    fit = make()
    whole = fit.to_arviz(0.5, pointwise=False).posterior["beta"]
    exported = fit.to_arviz(0.5)
    kept = exported.log_likelihood["draw"]
    assert len(kept) <= len(whole["draw"]) / STRIDE
    np.testing.assert_array_equal(exported.posterior["beta"], whole.sel(draw=kept))

    sizes = arviz.ess(exported, method="mean")
    efficiency = np.hstack([each.values.ravel() for each in sizes.data_vars.values()]).mean()
    efficiency /= exported.log_likelihood["y"].isel(row=0).size
    found, right, wrong = (
        arviz.loo(exported, pointwise=True, reff=each).pareto_k for each in (None, efficiency, 4 * efficiency)
    )
    np.testing.assert_allclose(found, right)
    assert not np.allclose(found, wrong)
