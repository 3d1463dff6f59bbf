import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from fits import DATA, FORMULA, assert_same_answers, draws, simulated

import jaxqr
from jaxqr import InputError, JaxqrWarning
from jaxqr.runner import batches, checkpoint

DRAWS = 6000
CHILD = f"""
import signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)
import jaxqr
from fits import DATA, FORMULA
from jaxqr.runner import checkpoint

# Save after every call, slowly, so that the signal is likely to land inside a save.
checkpoint.SHORTEST_GAP, checkpoint.LARGEST_SHARE, savez = 0, 1e9, checkpoint.np.savez
checkpoint.np.savez = lambda *arguments, **named: (savez(*arguments, **named), time.sleep(0.2))
jaxqr.fit(FORMULA, DATA, draws={DRAWS}, checkpoint=sys.argv[1])
"""


@pytest.fixture
def calls(monkeypatch):
    made = []
    start = batches.Batches.start

    def noted(self, leg, states):
        made.append(leg.sweeps.start)
        return start(self, leg, states)

    monkeypatch.setattr(batches.Batches, "start", noted)
    return made


def stop_after_progress(path, sign):
    before = path.stat().st_ino if path.exists() else None
    with subprocess.Popen([sys.executable, "-c", CHILD, path], cwd=Path(__file__).parents[1], stderr=-1) as child:
        while not path.exists() or path.stat().st_ino == before:
            assert child.poll() is None, child.stderr.read()
            time.sleep(0.02)
        time.sleep(0.5)
        child.send_signal(sign)
        child.communicate()
    assert child.returncode != 0


@pytest.mark.slow
def test_a_killed_run_resumes_with_the_same_draws(tmp_path, calls):
    path, unbroken = tmp_path / "run.npz", simulated(draws=DRAWS)
    stop_after_progress(path, signal.SIGKILL)
    stop_after_progress(path, signal.SIGINT)
    calls.clear()
    assert_same_answers(jaxqr.fit(FORMULA, DATA, draws=DRAWS, checkpoint=path), unbroken)
    assert min(calls) > 0
    calls.clear()
    assert_same_answers(jaxqr.fit(FORMULA, DATA, draws=DRAWS, checkpoint=path), unbroken)
    assert not calls


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"draws": 21}, {"prior": "lasso"}, {"zeta": 0.1}, {"data": DATA.assign(y=DATA["y"] + 1)}]
)
def test_a_checkpoint_of_another_job_is_refused_and_kept(tmp_path, change):
    call = {"data": DATA, "draws": 20, "checkpoint": tmp_path / "run.npz"}
    jaxqr.fit(FORMULA, **call)
    before = call["checkpoint"].read_bytes()
    with pytest.raises(InputError, match="other data, other settings"):
        jaxqr.fit(FORMULA, **call | change)
    assert call["checkpoint"].read_bytes() == before


def test_another_kind_of_file_is_not_overwritten(tmp_path):
    (path := tmp_path / "data.csv").write_text("y,x\n")
    with pytest.raises(InputError, match="not a whole jaxqr checkpoint"):
        jaxqr.fit(FORMULA, DATA, checkpoint=path)
    assert path.read_text() == "y,x\n"


def test_sampling_goes_on_until_the_target():
    fit = simulated(draws=100, target_ess=5000)
    table = fit.summary()
    assert table["ess"].min() >= 5000
    assert table["rhat"].max() < 1.01
    assert 100 < draws(fit).shape[2] < 5000
    np.testing.assert_array_equal(draws(fit), draws(simulated(draws=DRAWS))[:, :, : draws(fit).shape[2]])


def test_a_run_toward_a_target_resumes_too(tmp_path, monkeypatch):
    call, save = {"draws": 100, "target_ess": 5000, "checkpoint": tmp_path / "run.npz"}, checkpoint.Checkpoint.save

    def save_and_stop(self, results, plan, now):
        save(self, results, plan, now=True)
        if results.draws > 1000:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint.Checkpoint, "save", save_and_stop)
        jaxqr.fit(FORMULA, DATA, **call)
    assert_same_answers(jaxqr.fit(FORMULA, DATA, **call), simulated(draws=100, target_ess=5000))


def test_the_cap_stops_it_and_says_so():
    with pytest.warns(JaxqrWarning, match="max_draws=730"):
        fit = jaxqr.fit(FORMULA, DATA, draws=100, target_ess=10**6, max_draws=730)
    assert draws(fit).shape[2] == 730
    with pytest.warns(JaxqrWarning, match="max_draws=730"):
        fit.summary()


def test_the_bar_shows_time_left_on_standard_error(capsys):
    jaxqr.fit(FORMULA, DATA, draws=20, progress=True)
    output = capsys.readouterr()
    assert not output.out
    assert "100%" in output.err and "left" in output.err
    jaxqr.fit(FORMULA, DATA, draws=20)
    assert not capsys.readouterr().err
