"""Each grouping structure under the joint model, against the truth that its counts were drawn from."""

import numpy as np
import pandas as pd
import pytest
from joint_fits import assert_same_joint_answers, fit_joint, table_of
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxqr
from jaxqr import InputError

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning", "error::RuntimeWarning")]

NOISE = 0.4
SLOPE = 0.5
INTERCEPT = 4.0


def drawn(subject=0.0, slope=0.0, correlation=0.0, site=0.0, rater=0.0):
    """160 subjects of 3 to 8 rows. The arguments are SDs on the log scale, and the first two's correlation."""
    random = np.random.default_rng(0)
    owner = np.repeat(np.arange(160), random.integers(3, 9, 160))
    data = pd.DataFrame({"id": owner, "site": owner // 4, "rater": random.integers(0, 30, len(owner))})
    data["x"] = random.uniform(-1, 1, len(data))
    first, second = random.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 160)[owner].T
    linear = INTERCEPT + subject * first + (SLOPE + slope * second) * data["x"]
    linear += site * random.normal(size=40)[data["site"]] + rater * random.normal(size=30)[data["rater"]]
    return data.assign(y=np.round(np.exp(linear + NOISE * random.normal(size=len(data)))).astype(int))


SUBJECT = "sd(Intercept | id)"
SLOPES = "sd(x | id)"
STRUCTURES = {
    "(1 + x || id)": ({"subject": 0.6, "slope": 0.5}, {SUBJECT: 0.6, SLOPES: 0.5}),
    "(1 + x | id)": (
        {"subject": 0.6, "slope": 0.5, "correlation": -0.6},
        {SUBJECT: 0.6, SLOPES: 0.5, "cor(Intercept, x | id)": -0.6},
    ),
    "(1 | site) + (1 | id)": ({"subject": 0.4, "site": 0.6}, {"sd(Intercept | site)": 0.6, SUBJECT: 0.4}),
    "(1 | id) + (1 | rater)": ({"subject": 0.6, "rater": 0.3}, {SUBJECT: 0.6, "sd(Intercept | rater)": 0.3}),
}


@pytest.mark.parametrize("effects", STRUCTURES)
def test_a_structure_is_recovered(effects, tmp_path):
    sds, truth = STRUCTURES[effects]
    fit = fit_joint(f"y ~ x + {effects}", drawn(**sds), quantiles=(0.1, 0.5, 0.9))
    assert set(table_of(fit, "random").loc[0.5].index) == set(truth)
    for level in fit.quantiles:
        table = table_of(fit).loc[level]
        wanted = pd.Series({"Intercept": INTERCEPT + NOISE * stats.norm.ppf(level), "x": SLOPE, "loading": 1, **truth})
        assert ((table["mean"] - wanted).abs() / table["sd"])[wanted.index].max() < 3.5, table
        assert table["sd"].max() < 0.2

    # Every variance, and the slope's covariance with the intercept, reaches the population's quantiles.
    stranger = pd.DataFrame({"x": [1.0]})
    sd = pd.Series(sds).drop("correlation", errors="ignore")
    variance = NOISE**2 + (sd**2).sum() + 2 * sds.get("correlation", 0) * sd.prod()
    wanted = INTERCEPT + SLOPE + variance**0.5 * stats.norm.ppf(fit.quantiles)
    table = fit.predict_interval(stranger, "linear", unseen="population", level=0.999)
    assert ((table["lower"] < wanted) & (wanted < table["upper"])).all(), table
    draws = fit.posterior_predictive(stranger).to_numpy()
    for count, chance in fit.cdf(np.exp(wanted), stranger).iloc[0].items():
        assert abs((draws <= count).mean() - chance) < 4 * np.sqrt(chance * (1 - chance) / draws.size)

    fit.save(tmp_path / "fit.nc")
    assert_same_joint_answers(jaxqr.load(tmp_path / "fit.nc"), fit)


def test_without_random_effects_the_intervals_cluster():
    data = drawn(subject=0.6)
    clustered, by_row = (fit_joint("y ~ x", data, cluster=cluster) for cluster in ("id", None))
    table = table_of(clustered)
    assert set(table["kind"]) == {"fixed"}
    assert_array_equal(table["mean"], table_of(by_row)["mean"])
    for level in clustered.quantiles:
        truth = [INTERCEPT + np.hypot(NOISE, 0.6) * stats.norm.ppf(level), SLOPE]
        assert ((table.loc[level, "mean"] - truth).abs() / table.loc[level, "sd"]).max() < 3.5
    # Rows of one subject fall on one side of the median with a correlation near 0.5, so the design effect is 3.5.
    assert 1.5 < (table["sd"] / table_of(by_row)["sd"]).loc[0.5, "Intercept"] < 2.3
    assert clustered.influence()["subject"].nunique() == 160
    assert_allclose(clustered.predict(unseen="population"), clustered.predict())
    medians = clustered.predict(data.head(1))[0.5].item()
    assert clustered.cdf(medians, data.head(1)).iloc[0, 0] == pytest.approx(0.5, abs=0.04)
    with pytest.raises(InputError, match="no random effects"):
        clustered.subject_effects()
