"""The runner's options under the joint model."""

import numpy as np
import pytest
from joint_fits import DATA, FORMULA, assert_same_joint_answers, fit_joint, monte_carlo_scores, table_of, tilted
from numpy.testing import assert_allclose, assert_array_equal

import jaxqr
from jaxqr import InputError, JaxqrWarning
from jaxqr.runner import batches, checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")


def curves(fit):
    return fit._posterior.curves


def locations(fit):
    """The first stage's draws. A curve's are centred on the estimate, which rests on all of them."""
    return fit._posterior.coefficients


@pytest.mark.slow
def test_thinning_keeps_some_of_the_same_draws():
    fit = fit_joint(thin=4)
    assert any(np.array_equal(locations(fit), locations(tilted())[:, first::4]) for first in range(4))
    assert_allclose(table_of(fit, "fixed")["sd"], table_of(tilted(), "fixed")["sd"], rtol=0.15)
    assert "100 draws, thinned by 4" in " ".join(str(fit).split())


def test_the_bar_changes_no_draw(capsys):
    assert_array_equal(curves(fit_joint(progress=True)), curves(tilted()))
    output = capsys.readouterr()
    assert not output.out and "100%" in output.err


@pytest.mark.slow
@pytest.mark.parametrize("stop", [1, 5], ids=["in warm-up", "later"])
def test_an_interrupted_run_resumes_with_the_same_draws(tmp_path, monkeypatch, stop):
    path, saves, save = tmp_path / "run.npz", [], checkpoint.Checkpoint.save

    def save_and_stop(self, results, plan, now=False):
        saves.append(save(self, results, plan, now=True))
        if len(saves) == stop:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint.Checkpoint, "save", save_and_stop)
        fit_joint(checkpoint=path)
    assert_same_joint_answers(fit_joint(checkpoint=path), tilted())
    monkeypatch.setattr(batches.Batches, "start", lambda *_: pytest.fail("A finished run sampled again."))
    assert_array_equal(curves(fit_joint(checkpoint=path)), curves(tilted()))
    with pytest.raises(InputError, match="other data, other settings"):
        fit_joint(checkpoint=path, quantiles=(0.1, 0.5, 0.7, 0.9))
    with pytest.raises(InputError, match="other data, other settings"):
        jaxqr.fit(FORMULA, DATA, checkpoint=path)


@pytest.mark.slow
def test_sampling_goes_on_until_the_target():
    fit = fit_joint(target_ess=2000)
    assert fit.summary()["ess"].min() >= 2000 and fit.summary()["rhat"].max() < 1.01
    assert curves(fit).shape[1] > 400
    assert_array_equal(locations(fit)[:, :400], locations(tilted()))
    assert_allclose(fit.predict(scale="linear"), tilted().predict(scale="linear"), atol=0.25)


@pytest.mark.slow
def test_the_cap_stops_it_and_says_so():
    with pytest.warns(JaxqrWarning, match="max_draws=530"):
        fit = fit_joint(target_ess=10**6, max_draws=530)
    assert curves(fit).shape[1] == 530
    with pytest.warns(JaxqrWarning, match="max_draws=530"):
        fit.summary()


@pytest.mark.slow
def test_single_precision_gives_the_same_answers():
    fit = fit_joint(dtype="float32")
    assert "float32" in str(fit)
    assert monte_carlo_scores(fit, tilted()).max() < 4
    assert_allclose(table_of(fit, "fixed")["sd"], table_of(tilted(), "fixed")["sd"], rtol=0.15)
