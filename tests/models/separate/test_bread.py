"""The noise of the sandwich's bread, and the degrees of freedom that it takes from every interval and test."""

import numpy as np
import pandas as pd
import pytest
from fits import simulated
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxqr
from experiments.studies.questions import uneven
from jaxqr.analysis.inference.degrees import with_bread
from jaxqr.api.result import view_of
from jaxqr.models.separate.inference import bread, sandwich
from jaxqr.models.separate.inference.intervals import SeparateIntervals

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")


def afresh(fit):
    return jaxqr.Fit(fit._posterior)


def take_the_bread_as_known(monkeypatch):
    monkeypatch.setattr(bread, "_noise", lambda share, near, typical: 0 * typical)


def test_the_kernels_height_is_its_integral():
    def nearness(t):
        return special.ndtr(t) * special.ndtr(-t)

    square, mean = (integrate.quad(lambda t, power=power: nearness(t) ** power, -9, 9)[0] for power in (2, 1))
    assert square / mean == pytest.approx(bread.KERNEL_HEIGHT, abs=5e-5)


def test_the_variances_of_the_logarithms_add():
    degrees, noise = np.meshgrid([1, 3, 40, 1e9], [0, 1e-3, 0.5, 3])
    found = with_bread(degrees, noise)
    assert_allclose(special.polygamma(1, found / 2), special.polygamma(1, degrees / 2) + noise, rtol=1e-9)


def test_the_noise_widens_every_interval_and_test_and_moves_no_error(monkeypatch):
    def answers(fit):
        new = pd.DataFrame({"x": [3.0], "treated": 0})
        tables = [
            fit.summary().query("term == 'x'"),
            fit.contrast({"x": 1}),
            fit.compare_quantiles(0.75, 0.25, {"x": 1}),
            fit.marginal_effects("x"),
            fit.predict_interval(new, "linear"),
        ]
        widths = np.concatenate([each["upper"] - each["lower"] for each in tables])
        return fit.vcov(), np.concatenate([widths, fit.anova().query("term == 'x'")["p_value"]])

    covariance, found = answers(simulated())
    take_the_bread_as_known(monkeypatch)
    same_covariance, narrower = answers(afresh(simulated()))
    assert_allclose(covariance, same_covariance)
    assert (found > 1.001 * narrower).all()


def test_a_test_of_one_contrast_has_that_contrasts_noise():
    intervals = SeparateIntervals(simulated()._posterior)
    contrast = np.array([[0, 2.0, 0.1]])
    assert intervals.test_noise(0, contrast) == pytest.approx(intervals.bread_noise(0, contrast).item())


def test_a_sample_of_the_rows_gives_nearly_the_noise_of_all(monkeypatch):
    def noise():
        return SeparateIntervals(simulated()._posterior).by_term.bread_noise[:, 1]

    of_all = noise()
    monkeypatch.setattr(bread, "FEWEST_ROWS", 100)
    assert_allclose(noise(), of_all, rtol=0.1)


def test_a_large_summary_works_out_each_quantile_once_and_keeps_only_the_last(monkeypatch):
    expected = simulated().summary()
    asked = []
    pieces = sandwich.SeparateSandwich.pieces
    monkeypatch.setattr(sandwich, "MOST_KEPT", 0)
    monkeypatch.setattr(sandwich.SeparateSandwich, "pieces", lambda self, at: asked.append(at) or pieces(self, at))
    fit = afresh(simulated())
    pd.testing.assert_frame_equal(fit.summary(), expected)
    assert asked == [0, 1, 2]
    assert list(view_of(fit).intervals("robust").sandwich._errors) == [2]


@pytest.mark.slow
def test_the_noise_is_that_of_repeated_tables_and_the_tails_then_cover(monkeypatch):
    count = 200
    fits = uneven.Design((10,) * 45, 4, has_effects=False).fits("paper's", range(count))

    def covers(fits):
        tails = pd.DataFrame(uneven.slopes(fits)).query("term == 'x' and quantile in (0.05, 0.95)")
        held = tails["lower"].le(0.5) & tails["upper"].ge(0.5)
        return stats.binomtest(held.sum(), len(held), 0.95).pvalue > 1e-3

    assert covers(fits)
    stated = np.mean([view_of(each).intervals("robust").by_term.bread_noise[:, 1] for each in fits], axis=0)
    breads = [each._posterior.coefficients[..., 1].var(axis=(1, 2)) for each in fits]
    seen = np.var(2 * np.log(breads), axis=0)
    assert (np.abs(np.log(stated / seen)) < 3.5 * (2 / count) ** 0.5).all()
    take_the_bread_as_known(monkeypatch)
    assert not covers([afresh(each) for each in fits])
