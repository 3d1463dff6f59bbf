"""A fit's arrays go when it does, with no help from the cycle collector, which jaxqr leaves alone."""

import gc
import subprocess
import sys
import time
import weakref
from contextlib import suppress
from functools import cache

import jax
import numpy as np
import pytest
from fits import DATA, FORMULA, simulated

import jaxqr
from jaxqr.models.separate import fitter
from jaxqr.runner import batches, compiling
from jaxqr.runner.results import Results

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")


def owners(*records):
    """Weak references to the arrays that own the records' memory, which any view would keep."""
    for leaf in jax.tree.leaves([vars(each) for each in records]):
        while isinstance(leaf, np.ndarray) and isinstance(leaf.base, np.ndarray):
            leaf = leaf.base
        if isinstance(leaf, np.ndarray):
            yield weakref.ref(leaf)


@pytest.fixture
def survivors(monkeypatch):
    """Count the arrays, on the host and on the device, that outlive a function."""
    watched, collect, prepare = [], fitter.collect, fitter.prepare

    def watch_prepare(design, *given):
        watched.extend(owners(design, (prepared := prepare(design, *given)).panel))
        return prepared

    def watch_collect(results, *given):
        watched.extend(owners(results, posterior := collect(results, *given)))
        return posterior

    def count(work):
        work()  # The first time, imports and traces leave garbage of their own.
        monkeypatch.setattr(fitter, "prepare", watch_prepare)
        monkeypatch.setattr(fitter, "collect", watch_collect)
        gc.disable()
        try:
            before = jax.live_arrays()
            work()
            assert watched
            # JAX hands back borrowed host arrays at a transfer, once XLA's thread has let go. A cycle would stay.
            for _ in range(100):
                jax.device_put(np.zeros(1))
                if all(each() is None for each in watched):
                    break
                time.sleep(0.02)
            return sum(each() is not None for each in watched), len(jax.live_arrays()) - len(before)
        finally:
            gc.enable()

    return count


def test_a_fit_that_has_answered_questions_goes_at_once(survivors, tmp_path):
    def work():
        fit = jaxqr.fit(FORMULA, DATA)
        str(fit), fit.anova(), fit.influence(), fit.marginal_effects(), fit.criteria(), fit.predict()
        fit.predict_interval(DATA.head(3).assign(subject=-1), unseen="population")
        fit.save(tmp_path / "fit.nc")

    assert survivors(work) == (0, 0)


def test_a_loaded_fit_goes_at_once(tmp_path):
    simulated().save(tmp_path / "fit.nc")
    gc.disable()
    try:
        posterior = jaxqr.load(tmp_path / "fit.nc")._posterior
        watched = list(owners(posterior, posterior.design))
        del posterior
        assert watched and all(each() is None for each in watched)
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("owner", "name", "kind"),
    [
        (Results, "record", jaxqr.SamplingError),
        (batches.Batches, "_queue", jax.errors.JaxRuntimeError),
        (jax.stages.Lowered, "compile", jax.errors.JaxRuntimeError),
    ],
    ids=["sampling", "running", "compiling"],
)
def test_a_fit_that_fails_leaves_nothing(survivors, monkeypatch, owner, name, kind):
    def fail(*_):
        raise kind("It failed.")

    def work():
        with suppress(kind):
            jaxqr.fit(FORMULA, DATA)
            pytest.fail("It did not fail.")

    simulated()
    if name == "compile":  # Forget the programs, but not their traces.
        monkeypatch.setattr(compiling, "_slot", lambda key: [])
        monkeypatch.setattr(compiling, "jitted", cache(compiling.jitted))
    monkeypatch.setattr(owner, name, fail)
    assert survivors(work) == (0, 0)


def test_tracing_leaves_the_collector_running_and_the_callers_objects_young():
    running, thresholds = [], gc.get_threshold()
    gc.set_threshold(10**9)
    try:
        young, counts = [], gc.get_count()
        compiling.Program(lambda: running.append(gc.isenabled()), hints=compiling.Hints())()
        assert running == [True]
        assert any(each is young for each in gc.get_objects(0))
        assert gc.get_count()[1:] == counts[1:]
    finally:
        gc.set_threshold(*thresholds)


def test_importing_leaves_the_collector_alone():
    code = """
import gc
gc.disable = gc.freeze = gc.unfreeze = gc.set_threshold = None
import jaxqr
jaxqr.InputError
"""
    subprocess.run([sys.executable, "-c", code], check=True)
