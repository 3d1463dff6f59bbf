"""What a far covariate may do to its row's law."""

from dataclasses import replace

import numpy as np
import pytest
from joint_fits import DATA, fit_joint

import jaxqr
from jaxqr import core
from jaxqr.models.joint.density import Target
from jaxqr.models.joint.fitting.ranges import _range_without_far_values

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
RANDOM = np.random.default_rng(0)
ORDINARY = {
    "normal": RANDOM.standard_normal(2000),
    "uniform": RANDOM.random(2000),
    "a rare dummy": 1.0 * (np.arange(2000) < 3),
    "a rare dummy with rounding errors": 1.0 * (np.arange(2000) < 3) + 1e-15 * RANDOM.random(2000),
    "a dose that few get": RANDOM.random(2000) * (np.arange(2000) < 60),
    "a constant": np.ones(2000),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_column_has_no_far_value(name):
    values = ORDINARY[name]
    assert _range_without_far_values(values, np.ones(len(values))) == (values.min(), values.max())


def test_a_dummy_whose_ones_are_all_held_out_keeps_its_range():
    values = ORDINARY["a rare dummy"]
    assert _range_without_far_values(values, 1 - values) == (0, 1)


@pytest.mark.parametrize("name", ["normal", "a dose that few get"])
def test_strays_at_either_end_leave_the_range_as_it_was(name):
    values = ORDINARY[name]
    with_strays = np.append(values, [-50, 9999, 9999])
    assert _range_without_far_values(with_strays, np.ones(len(with_strays))) == (values.min(), values.max())


def test_a_frequency_counts_as_so_many_rows():
    values = np.array([0.0, 1, 2, 3, 50])
    for frequencies, greatest in [([9, 9, 9, 9, 1], 3), ([9, 9, 9, 9, 9], 50)]:
        assert _range_without_far_values(values, np.array(frequencies)) == (0, greatest)


@pytest.fixture(scope="module")
def with_stray():
    stray = DATA.assign(x=DATA["x"].mask(DATA.index == 0, 5000.0), y=DATA["y"].mask(DATA.index == 0, 0))
    return fit_joint(data=stray)


def test_the_sampler_and_the_predictions_shape_a_far_row_alike(with_stray, x64):
    posterior = with_stray._posterior
    by_row = posterior.shaping(posterior.design.fixed)
    assert by_row[0, 1] == by_row[1:, 1].max()
    panel = posterior.panel()
    tiled = Target.of(posterior.model, panel, np.float64).columns
    is_row = panel.weights > 0
    np.testing.assert_allclose(tiled[:, is_row].T, by_row[panel.rows[is_row]])


def test_a_location_beyond_every_count_has_a_normal_prior(with_stray, x64):
    drawn, model, panel, _ = with_stray.to_core()
    high = drawn._replace(coefficients=np.array([3.0, 1.0, 0.0]))
    beyond = np.maximum(panel.predict(high.coefficients, high.effects[:-1]) - np.log(panel.counts.max() + 0.5), 0)
    assert beyond.max() > 5
    free = core.joint_log_density(high, model, replace(panel, location_range=None))
    assert core.joint_log_density(high, model, panel) - free == pytest.approx(-np.sum(panel.weights * beyond**2) / 2)


def test_every_row_has_a_prediction_and_an_interval_after_a_save(with_stray, tmp_path):
    with_stray.save(tmp_path / "fit.nc")
    loaded = jaxqr.load(tmp_path / "fit.nc")
    assert np.isfinite(loaded.summary()["sd"]).all()
    assert loaded.predict().equals(with_stray.predict())
    assert loaded.predict().iloc[0].max() <= DATA["y"].max()
    with pytest.warns(jaxqr.JaxqrWarning, match="no useful upper limit on the quantile of row 0"):
        intervals = loaded.predict_interval()
    assert (intervals["upper"] >= intervals["estimate"]).all()
