import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import polars
import pytest
from fits import DATA, FORMULA, SIMULATION, draws, posterior_table, simulated, z_scores
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqr
from jaxqr import JaxqrWarning, simulate

SHORT = {"draws": 20, "warmup": 0}


def test_the_true_coefficients_are_recovered():
    for quantile, table in simulated().summary().query("kind == 'fixed'").groupby("quantile"):
        error = table.set_index("term")["mean"] - SIMULATION.true_coefficients(quantile)
        assert (error.abs() < 3.5 * table["sd"].to_numpy()).all()


@pytest.mark.parametrize(("formula", "rows"), [("y ~ x", 300), ("y ~ 1", 2)])
def test_the_smallest_programs_compile(formula, rows):
    """XLA treats the loops of a tiny model specially when it has one lane."""
    data = DATA.head(rows)
    fit = jaxqr.fit(formula, data, quantiles=0.5, replicates=1, dtype="float32")
    assert fit.predict()[0.5].between(data["y"].min() / 2, 2 * data["y"].max()).all()


def test_the_seed_decides_the_draws():
    again, other = (jaxqr.fit(FORMULA, DATA, seed=seed) for seed in (0, 1))
    assert (draws(again) == draws(simulated())).all()
    assert (draws(other) != draws(simulated())).all()


def test_a_second_fit_of_one_shape_does_not_compile():
    simulated()
    events = []

    def listen(event, duration, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        other = simulate.location_shift(seed=5).data
        jaxqr.fit(FORMULA, other, quantiles=(0.1, 0.2, 0.3), seed=3, prior=jaxqr.NormalPrior(sd_scale=1), **SHORT)
        assert not [each for each in events if "backend_compile" in each]
        jax.jit(lambda value: value * 17.25)(1.0)
        assert [each for each in events if "backend_compile" in each], "the listener hears a real compilation"
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@settings(derandomize=True, max_examples=8, deadline=None, database=None)
@given(st.integers(0, 2**31))
def test_the_order_of_the_rows_changes_nothing(seed):
    fit = jaxqr.fit(FORMULA, DATA.sample(frac=1, random_state=seed), **SHORT)
    np.testing.assert_allclose(draws(fit), draws(simulated(**SHORT)), atol=1e-9)
    pd.testing.assert_frame_equal(fit.predict().sort_index(), simulated(**SHORT).predict())


def test_a_polars_table_gives_the_same_fit():
    assert (draws(jaxqr.fit(FORMULA, polars.from_pandas(DATA), **SHORT)) == draws(simulated(**SHORT))).all()


def slope_z_scores(prior):
    """The largest z-score of a slope when x is a calendar year or in dollars, against the fit of x as it is."""
    plain = posterior_table(simulated(prior=prior)).query("term in ('x', 'treated')")
    scores = []
    for shift, unit in ((2010, 1), (5e4, 3e4)):
        fit = jaxqr.fit(FORMULA, DATA.assign(x=shift + unit * DATA["x"]), prior=prior, seed=1)
        table = posterior_table(fit).query("term in ('x', 'treated')").copy()
        table.loc[table["term"] == "x", ["mean", "sd"]] *= unit
        scores.append(z_scores(plain, table).max())
    return max(scores)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["normal", "lasso"])
def test_units_change_no_slope(prior):
    assert slope_z_scores(prior) < 4


@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
def test_units_would_change_the_slopes_on_raw_columns(monkeypatch):
    simulated(prior="lasso")
    monkeypatch.setattr(jaxqr.LassoPrior, "standardised", False)
    assert slope_z_scores("lasso") > 4


def test_an_offset_moves_the_coefficient_that_it_repeats():
    data = DATA.assign(days=np.exp(0.2 * DATA["x"]))
    offset = jaxqr.fit(FORMULA + " + offset(log(days))", data, seed=1)
    table = posterior_table(offset)
    assert z_scores(table, posterior_table(simulated())).max() > 4
    table.loc[table["term"] == "x", "mean"] += 0.2
    assert z_scores(table, posterior_table(simulated())).max() < 4
    assert (draws(jaxqr.fit(FORMULA, data, exposure="days", seed=1)) == draws(offset)).all()
    doubled = offset.predict(data.assign(days=2 * data["days"]), "linear") - offset.predict(scale="linear")
    np.testing.assert_allclose(doubled, np.log(2))


@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
def test_a_weight_of_two_is_the_row_written_twice():
    """The fits agree draw for draw, in a run too short for the two sums' rounding to grow."""
    place = DATA.groupby("subject").cumcount()
    data = DATA.assign(times=place.map({0: 2, 1: 0}).fillna(1))
    weighted = jaxqr.fit(FORMULA, data, weights="times", **SHORT)
    written = jaxqr.fit(FORMULA, data.loc[data.index.repeat(data["times"].astype(int))], **SHORT)
    pd.testing.assert_frame_equal(*(each.summary().loc[:, :"sd"] for each in (weighted, written)), atol=1e-6)
    # Each copy has its own jitter, and the degrees of freedom see the copies' scores one by one.
    np.testing.assert_allclose(*(each.vcov().attrs["df_by_term"] for each in (weighted, written)), rtol=0.01)
    pd.testing.assert_frame_equal(weighted.influence(), written.influence(), atol=1e-6)
    pd.testing.assert_frame_equal(weighted.criteria(), written.criteria(), atol=1e-4)


@pytest.mark.slow
def test_single_precision_gives_the_same_posterior():
    single = posterior_table(simulated(dtype="float32", seed=1))
    double = posterior_table(simulated())
    assert z_scores(single, double).max() < 4
    assert (np.abs(np.log(single["sd"] / double["sd"])) < 4 * (1 / single["ess"] + 1 / double["ess"]) ** 0.5).all()


def test_thinning_keeps_every_nth_draw():
    np.testing.assert_array_equal(draws(simulated(thin=7)), draws(simulated())[:, :, 6::7])


def test_chains_that_have_not_converged_warn():
    with pytest.warns(JaxqrWarning, match="have not converged"):
        simulated(**SHORT).summary()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jaxqr.JaxqrWarning")
def test_differences_between_fixed_jitters_are_not_taken_for_that():
    fit = jaxqr.fit(FORMULA, simulate.overdispersed().data, smoothing="fixed-jitter", draws=3000)
    assert fit.summary()["rhat"].max() < 1.02
    scale = fit._posterior.scale[0]
    assert scale.mean(axis=1).var() > 0.2 * scale.var(axis=1).mean(), "pooled, these replicates would disagree"


def test_missing_values_are_dropped_and_counted():
    extra = DATA.head(3).assign(x=np.nan)
    with pytest.warns(JaxqrWarning, match="3"):
        fit = jaxqr.fit(FORMULA, pd.concat([DATA, extra], ignore_index=True))
    assert (draws(fit) == draws(simulated())).all()
    assert "3 of the table's rows" in str(fit)


def test_a_non_finite_draw_is_an_error_that_says_what_to_try():
    with pytest.raises(jaxqr.SamplingError, match="offset is on the log scale"):
        jaxqr.fit(FORMULA + " + offset(wild)", DATA.assign(wild=1e45 * DATA["x"] ** 2), **SHORT)


@pytest.mark.slow
def test_many_tables_are_one_batch_and_the_first_is_the_single_fit():
    tables = [DATA, DATA, simulate.heteroskedastic().data, DATA.assign(x=-DATA["x"])]
    first, twin, tilted, mirrored = map(posterior_table, jaxqr.fit_many(FORMULA, tables, replicates=2, draws=2000))
    assert (first["mean"] != twin["mean"]).all()
    assert z_scores(twin, posterior_table(simulated())).max() < 4
    mirrored.loc[mirrored["term"] == "x", "mean"] *= -1
    assert z_scores(mirrored, first).max() < 4
    assert z_scores(tilted, first).max() > 4


def test_importing_loads_no_heavy_library_and_leaves_jax_alone():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxqr\n"
        "assert not {'arviz', 'matplotlib'} & set(sys.modules)\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
