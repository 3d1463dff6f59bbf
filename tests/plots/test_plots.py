"""What each plot draws, against the fit's own tables."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from joint_fits import DATA, fit_joint, table_of, tilted
from matplotlib import pyplot
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal
from plots.shared_fits import ARMS, DOSE, bare, mixed, plain

from jaxqr import InputError, plots
from jaxqr.charts.selection import spaced_quantiles
from jaxqr.design import Design

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")


def caption(figure):
    return " ".join(figure.get_suptitle().split())


def titles(figure):
    return [" ".join(panel.get_title().split()) for panel in figure.axes]


def band(collection):
    """The lowest and highest y at each x."""
    return pd.DataFrame(collection.get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"]).to_numpy()


def bars(collection, axis):
    return np.array(collection.get_segments())[..., axis]


def test_small_counts_get_a_bar_each():
    (panel,) = plots.response({"y": [0, 0, 0, 1, 1, 2, 5, 5, None]}, "y").axes
    assert [bar.get_center()[0] for bar in panel.patches] == [0, 1, 2, 3, 4, 5]
    assert_allclose([bar.get_height() for bar in panel.patches], np.array([3, 2, 1, 0, 0, 2]) / 8)
    assert "1 missing" in caption(panel.figure)


@pytest.mark.parametrize("log", [None, False])
def test_wide_counts_have_area_one(log):
    counts = np.floor(np.exp(np.random.default_rng(0).normal(3, 2, 900)))
    (panel,) = plots.response({"y": counts}, "y", log=log).axes
    drawn = np.log1p if log is None else np.positive
    areas = [bar.get_height() * np.ptp(drawn(bar.get_bbox().intervalx)) for bar in panel.patches]
    places, density = panel.lines[0].get_data()
    assert len(areas) <= 40 and ("log scale" in panel.get_xlabel()) == (log is None)
    assert_allclose([sum(areas), density.sum() * np.diff(drawn(places)).mean()], 1)
    assert_allclose(areas[0], np.mean(counts < panel.patches[0].get_bbox().x1))


@pytest.mark.parametrize("log", [True, False])
def test_a_constant_count_is_one_bar(log):
    (panel,) = plots.response({"y": [7, 7]}, "y", log=log).axes
    assert [bar.get_center()[0] for bar in panel.patches] == [7]
    assert 7 in panel.get_xticks()


@pytest.mark.parametrize("interval", ["robust", "posterior"])
def test_paths_are_the_summary_in_order_of_level(interval):
    figure = plots.coefficients(mixed(), [DOSE, "day"], level=0.8, interval=interval)
    summary = mixed().summary(0.8, interval).sort_values("quantile")
    assert f"80% intervals: {interval}" in caption(figure) and titles(figure) == [DOSE, "day"]
    for panel, term in zip(figure.axes, titles(figure), strict=True):
        rows = summary[summary.term == term]
        assert_allclose(panel.lines[0].get_xydata(), rows[["quantile", "mean"]])
        assert_allclose(band(panel.collections[0]), rows[["lower", "upper"]])


def test_one_level_is_a_row_for_each_term_and_owns_up_to_its_interval():
    figure = plots.coefficients(bare())
    rows = bare().summary().query("kind == 'fixed'")
    assert_allclose(figure.axes[0].lines[0].get_xdata(), rows["mean"])
    assert_allclose(bars(figure.axes[0].collections[0], 0), rows[["lower", "upper"]])
    assert "intervals: robust, clustered on subject (8 units)" in caption(figure)
    assert "intervals: posterior" in caption(plots.coefficients(bare(), interval="posterior"))


@pytest.mark.slow
def test_many_terms_are_cut_short(monkeypatch):
    assert titles(plots.coefficients(plain())) == ["Intercept", "day", "I(visit == 4)"]  # The 22 clinics are left out.
    monkeypatch.setattr(Design, "is_folded", property(lambda design: np.zeros(len(design.terms), bool)))
    figure = plots.coefficients(plain())
    assert len(figure.axes) == 12 and "The first 12 of 24 terms" in caption(figure)
    assert titles(plots.traces(plain()))[-1] == "sigma"


def test_traces_are_the_draws_of_the_level():
    figure = plots.traces(mixed(), 0.9, ["day", "sd(Intercept | site)", "lambda2"])
    assert titles(figure) == ["day", "phi² = var(Intercept | site)", "lambda²"]
    means = mixed().summary(interval="posterior").query("quantile == 0.9").set_index("term")["mean"]
    day, variance, penalty = (np.array([line.get_ydata() for line in panel.lines]) for panel in figure.axes)
    assert day.shape == (2, 60)
    assert_allclose(
        [day.mean(), np.sqrt(variance).mean(), penalty.mean()], means[["day", "sd(Intercept | site)", "lambda2"]]
    )
    outline = figure.axes[0].child_axes[0].collections[0].get_paths()[0].vertices
    assert abs(np.trapezoid(*outline.T)) == pytest.approx(1, abs=0.01)


def test_traces_show_only_what_the_model_has():
    assert titles(plots.traces(bare())) == ["Intercept", "sigma", "phi² = var(Intercept | subject)"]


@pytest.mark.parametrize("factor", [None, "site"])
def test_influence_names_the_largest_changes(factor):
    (panel,) = plots.influence(mixed(), terms="day", factor=factor).axes
    rows = mixed().influence(factor).query("quantile == 0.5 and term == 'day'")
    assert_allclose(panel.lines[0].get_ydata(), np.sort(rows.change))
    largest = rows.sort_values("change", key=abs).tail(3)
    named = {text.get_text().rsplit(" (", 1)[0]: text.xy[1] for text in panel.texts}
    assert named == dict(zip(largest.subject, largest.change, strict=True))


def test_caterpillar_ranks_every_effect_of_every_factor():
    figure = plots.caterpillar(mixed(), 0.25, level=0.5)
    table = mixed().subject_effects(0.5)
    effects = table.query("quantile == 0.25").groupby(["factor", "term"], sort=False)
    assert len(figure.axes) == 3
    for panel, title, ((factor, term), rows) in zip(figure.axes, titles(figure), effects, strict=True):
        rows = rows.sort_values("mean")
        assert title == f"{term} | {factor}"
        assert_allclose(panel.lines[0].get_xdata(), rows["mean"])
        assert_allclose(bars(panel.collections[0], 0), rows[["lower", "upper"]])
        names = [text.get_text() for text in panel.get_yticklabels()]
        assert names == list(map(str, rows.subject.iloc[panel.get_yticks()])) and len(names) == min(len(rows), 15)
    assert titles(plots.caterpillar(mixed(), terms=DOSE)) == [f"{DOSE} | rater"]


@pytest.mark.parametrize("unseen", ["typical", "population"])
def test_fan_is_the_prediction_at_the_held_values(unseen):
    fit = mixed()
    data = mixed().data
    figure = plots.fan(fit, DOSE, at={"weeks": 2}, unseen=unseen)
    (panel,) = figure.axes
    day = data.day.quantile(0.5, interpolation="lower")
    new = pd.DataFrame({DOSE: panel.lines[0].get_xdata(), "arm": ARMS[1], "day": day, "weeks": 2})
    levels = fit.predict_interval(new, unseen=unseen).groupby("quantile")
    for line, drawn, (level, rows) in zip(panel.lines, panel.collections[1:], levels, strict=True):
        assert line.get_label() == f"p = {level}"
        assert_array_equal(line.get_ydata(), rows.estimate)
        assert_array_equal(band(drawn)[[0, -1]], rows[["lower", "upper"]].iloc[[0, -1]])
    assert_allclose(panel.collections[0].get_offsets(), np.c_[data[DOSE], data["<b>y</b>"] * 2 / data.weeks])
    assert all(words in caption(figure) for words in (unseen, "weeks = 2", f"day = {day:%Y-%m-%d}", "rescaled"))


def test_fan_over_categories():
    at = {DOSE: 1.0, "day": "2024-06-01", "weeks": 1}
    (panel,) = plots.fan(mixed(), "arm", at=at).axes
    expected = mixed().predict(pd.DataFrame({"arm": ARMS, **at})).sort_index(axis=1)
    assert_array_equal([line.get_ydata() for line in panel.lines], expected.T)
    assert panel.get_xticklabels()[0].get_text() == ARMS[0]
    assert "The 20 commonest" in caption(plots.fan(plain(), "clinic"))


def test_fan_over_a_step_uses_the_observed_values():
    (panel,) = plots.fan(plain(), "visit").axes
    assert [text.get_text() for text in panel.get_xticklabels()] == ["1", "2", "3", "4"]
    assert [line.get_label() for line in panel.lines] == [f"p = {each}" for each in plain().quantiles]
    assert spaced_quantiles(np.arange(1, 20) / 20) == [0.1, 0.25, 0.5, 0.75, 0.9]


@pytest.mark.parametrize("fit", [mixed, plain])
def test_fan_over_dates(fit):
    days = pd.to_datetime(fit().data.day)
    drawn = plots.fan(fit(), "day").axes[0].lines[0].get_xdata()
    assert (drawn[0], drawn[-1], len(drawn)) == (days.min(), days.max(), 300)


def test_calibration_of_a_fit_or_a_table():
    drawn = np.concatenate([each.get_segments() for each in plots.calibration(plain()).axes[0].collections])
    assert_allclose(drawn[np.argsort(drawn[:, 0, 0]), :, 1], plain().calibration()[["below", "at_or_below"]])
    table = pd.DataFrame({"quantile": [0.9, 0.5], "below": [0.7, 0.4], "at_or_below": [0.8, 0.5]})
    lines = plots.calibration(table).axes[0].lines[1:]
    assert {line.get_label(): line.get_xdata()[0] for line in lines} == {"Within 0.01 of p": 0.5, "Further off": 0.9}


@pytest.mark.parametrize(
    "draw",
    [
        lambda: plots.response({"$\\q$": [1, 2]}, "$\\q$"),
        lambda: plots.coefficients(mixed(), DOSE),
        lambda: plots.traces(mixed(), terms=DOSE),
        lambda: plots.influence(mixed(), terms=DOSE, factor="site"),
        lambda: plots.caterpillar(mixed(), factor="site"),
        lambda: plots.fan(mixed(), "arm"),
    ],
)
def test_text_that_is_bad_tex_renders_and_nothing_global_changes(draw):
    style = matplotlib.rcParams.copy()
    figure = draw()
    assert figure._repr_png_().startswith(b"\x89PNG")
    dollars = [text for text in figure.findobj(Text) if "$" in text.get_text()]
    assert dollars and not any(text.get_parse_math() for text in dollars)
    assert not pyplot.get_fignums() and matplotlib.rcParams.copy() == style


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plots.response({"count": [1]}, "cuont"), "'count'"),
        (lambda: plots.response({"y": [1, -1]}, "y", log=True), "above zero"),
        (lambda: plots.response({"y": [np.nan]}, "y"), "no values"),
        (lambda: plots.response({"y": [1]}, "y", log="yes"), "True, False or None"),
        (lambda: plots.coefficients(mixed().summary()), "result of jaxqr.fit"),
        (lambda: plots.coefficients(mixed(), "dya"), "Did you mean 'day'"),
        (lambda: plots.coefficients(mixed(), []), "from 1 to 30"),
        (lambda: plots.traces(mixed(), 0.3), "Choose among"),
        (lambda: plots.influence(mixed(), factor="ward"), "'rater'"),
        (lambda: plots.caterpillar(mixed(), factor="ward"), "'rater'"),
        (lambda: plots.caterpillar(plain()), "no random effects"),
        (lambda: plots.fan(bare(), "age"), "no covariate"),
        (lambda: plots.fan(mixed(), "age"), "'day'"),
        (lambda: plots.fan(mixed(), "day", at={"day": 1}), "'weeks'"),
        (lambda: plots.fan(mixed(), "day", at={"weeks": [1, 2]}), "one value"),
        (lambda: plots.fan(mixed(), "day", at={"arm": "other"}), "'other'"),
        (lambda: plots.fan(mixed(), "day", unseen="all"), "'population'"),
        (lambda: plots.calibration(mixed().summary()), "at_or_below"),
        (lambda: plots.calibration(mixed().calibration() * 100), "from 0 to 1"),
    ],
)
def test_bad_arguments(draw, message):
    with pytest.raises(InputError, match=message):
        draw()


@pytest.mark.slow
def test_the_transform_is_flat_when_the_model_is_right():
    (panel,) = plots.pit(tilted()).axes
    heights = np.array([bar.get_height() for bar in panel.containers[0]])
    assert heights.mean() == pytest.approx(1)
    assert np.abs(heights - 1).max() < 3 * np.sqrt(9 / len(DATA))
    assert "given its subject's other rows" in caption(panel.figure)


@pytest.mark.slow
def test_the_transform_shows_counts_that_heap():
    """No smooth distribution can follow counts that take two values far apart."""
    fit = fit_joint(data=DATA.assign(y=np.where(DATA.index % 3, 20, 200)))
    heights = np.array([bar.get_height() for bar in plots.pit(fit).axes[0].containers[0]])
    assert np.abs(heights - 1).max() > 3 * np.sqrt(9 / len(DATA))


def test_the_transform_needs_a_joint_fit():
    with pytest.raises(InputError, match="joint=True"):
        plots.pit(bare())


@pytest.mark.slow
def test_a_joint_fits_plots_show_its_tables():
    fit = tilted()
    table = table_of(tilted(), "fixed").xs("x", level="term")
    (panel,) = plots.coefficients(fit, "x").axes
    assert_allclose(band(panel.collections[0]), table[["lower", "upper"]])
    assert {"loading", "phi² = var(Intercept | subject)"} <= set(titles(plots.traces(fit, 0.8)))
    effects = fit.subject_effects().query("quantile == 0.8").sort_values("mean")
    drawn = plots.caterpillar(fit, 0.8).axes[0].collections[0]
    assert any(np.allclose(bars(drawn, axis), effects[["lower", "upper"]]) for axis in (0, 1))
    assert titles(plots.influence(fit, 0.8)) == ["Intercept", "x", "treated"]
    typical, population = (plots.fan(fit, "x", unseen=each).axes[0].lines for each in ("typical", "population"))
    tops = [max(np.mean(line.get_ydata()) for line in lines) for lines in (typical, population)]
    assert tops[0] < tops[1]
    assert plots.calibration(fit).axes
    (panel,) = plots.coefficients(fit, "x", interval="posterior").axes
    assert_allclose(
        band(panel.collections[0]), fit.summary(interval="posterior").query("term == 'x'")[["lower", "upper"]]
    )
