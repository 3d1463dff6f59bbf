import arviz
import numpy as np
import pytest
import xarray as xr
from fits import draws, simulated
from scipy import signal

from jaxqr.analysis.diagnostics.convergence import diagnose


@pytest.mark.parametrize(("memory", "spread", "length"), [(0, 0, 500), (0.9, 0, 1001), (-0.4, 0, 400), (0.5, 1, 300)])
def test_rhat_and_ess_are_arvizs(memory, spread, length):
    random = np.random.default_rng(0)
    chains = signal.lfilter([1], [1, -memory], random.standard_t(3, (4, length))) + spread * random.normal(size=(4, 1))
    dataset = xr.Dataset({"a": (("chain", "draw"), chains)})
    rhat, ess = diagnose(chains)
    assert rhat == pytest.approx(float(arviz.rhat(dataset)["a"]), abs=1e-4)
    assert ess == pytest.approx(float(arviz.ess(dataset)["a"]), rel=0.01)


def test_the_posterior_summary_is_the_papers():
    row = simulated().summary(0.9, "posterior").query("quantile == 0.75 and term == 'x'").iloc[0]
    chains = draws(simulated())[2, :, :, 1]
    count = chains.shape[1]
    within = chains.var(axis=1, ddof=1).mean()
    between = count * chains.mean(axis=1).var(ddof=1)
    assert row["mean"] == pytest.approx(chains.mean())
    assert row["sd"] ** 2 == pytest.approx((1 - 1 / count) * within + between / count)
    assert row["upper"] == pytest.approx(np.quantile(chains, 0.95, axis=1).mean())
