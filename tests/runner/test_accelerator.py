"""An accelerator's paths, taken on the CPU, against the CPU's own."""

import threading
from contextlib import contextmanager

import jax
import joint_fits
import numpy as np
import pandas as pd
import pytest
from fits import DATA, FORMULA, draws

import jaxqr
from experiments.cuda.counting import Cost, cost_of
from jaxqr import simulate
from jaxqr.cli.commands.gpu import Timed, compare
from jaxqr.models.joint.inference.blocks import block_size
from jaxqr.runner import batches, checkpoint, compiling, devices, lanes, limits

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")

THINNED = {"replicates": 2, "warmup": 2600, "draws": 3000, "thin": 7, "effect_draws": 20}


@contextmanager
def accelerator():
    """Some functions trace otherwise there, so no program is shared with the CPU's runs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        slots = {}
        patch.setattr(compiling, "_slot", lambda key: slots.setdefault(key, []))
        yield slots


def names(slots):
    return {function.__qualname__ for function, *_ in slots}


def test_blocks_grow_with_the_rows_as_far_as_the_memory_allows(monkeypatch):
    monkeypatch.setattr(limits, "cores", lambda: 16)
    monkeypatch.setattr(devices, "device_memory", lambda: 60 * 2**30)
    with accelerator():
        assert list(map(block_size, [10, 639, 640, 5000, 10**6])) == [160, 160, 640, 2560, 10_240]
        monkeypatch.setattr(devices, "device_memory", lambda: 6 * 2**30)
        assert block_size(10**6) == 640


def test_kernels_and_waits_are_counted_through_loops_and_branches():
    program = """
%step (x: f32[]) -> f32[] {
  %a = f32[] fusion(%x), kind=kLoop, calls=%inner
  ROOT %b = f32[] custom-call(%a), custom_call_target="gemm"
}
%asks (x: f32[]) -> pred[] {
  ROOT %c = pred[] fusion(%x), kind=kLoop, calls=%inner
}
%sweep (x: f32[]) -> f32[] {
  %d = (f32[], s32[]) conditional(%p, %x, %x), branch_computations={%step, %asks}
  ROOT %e = f32[] while(%d), condition=%asks, body=%step
}
ENTRY %main (x: f32[]) -> f32[] {
  %x = f32[] parameter(0)
  ROOT %f = f32[] while(%x), condition=%asks, body=%sweep, backend_config={"known_trip_count":{"n":"10"}}
}
"""
    assert cost_of(program) == Cost(kernels=20, waits=20, turn=3)


@pytest.mark.slow
def test_only_kept_draws_leave_the_device_and_they_are_the_cpus(monkeypatch):
    expected = jaxqr.fit(FORMULA, DATA, **THINNED)
    monkeypatch.setattr(lanes, "_generator", lambda: "philox2x32")
    fetched = []
    fetch = devices.Placement.fetch
    monkeypatch.setattr(devices.Placement, "fetch", lambda self, values: fetched.append(values) or fetch(self, values))
    with accelerator():
        found = jaxqr.fit(FORMULA, DATA, **THINNED)

    warm_up, *others = fetched
    assert len(others) == 2  # A leg is ten calls of 250 sweeps.
    assert (warm_up.traces, warm_up.effects, warm_up.totals) == ([], [], None)
    assert sum(part.scale.shape[3] for leg in others for part in leg.traces) == 3000 // 7
    assert sum(part[0].shape[3] for leg in others for part in leg.effects) == 10
    # The Gibbs sampler forgets a difference in rounding, but for the odd latent value that lands across a border.
    assert np.median(np.abs(draws(found) - draws(expected))) < 0.1 * draws(expected).std(axis=2).min()
    np.testing.assert_allclose(found.subject_effects()["mean"], expected.subject_effects()["mean"], atol=0.02)


@pytest.mark.slow
def test_the_next_leg_starts_before_the_last_is_read_and_takes_its_state_from_the_device(monkeypatch):
    second_has_started = threading.Event()
    queue = batches.Batches._queue
    read = batches.Batches.read

    def queue_without_the_host(self, leg, states):
        output = queue(self, leg, None)
        if leg.sweeps.start:
            second_has_started.set()
        return output

    def read_late(self, *given):
        assert second_has_started.wait(60)
        return read(self, *given)

    monkeypatch.setattr(batches.Batches, "_queue", queue_without_the_host)
    monkeypatch.setattr(batches.Batches, "read", read_late)
    with accelerator():
        assert draws(jaxqr.fit(FORMULA, DATA, **THINNED)).shape[2] == 3000 // 7


@pytest.mark.slow
def test_a_run_resumes_between_legs_and_survives_running_out_of_memory_as_it_is_read(tmp_path, monkeypatch):
    save = checkpoint.Checkpoint.save
    fetch = devices.Placement.fetch
    failures = iter([False, True])

    def save_and_stop(self, results, plan, now):
        save(self, results, plan, now=True)
        raise KeyboardInterrupt

    def fetch_or_fail(self, values):
        if next(failures, False):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")
        return fetch(self, values)

    with accelerator():
        expected = draws(jaxqr.fit(FORMULA, DATA, **THINNED))
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(checkpoint.Checkpoint, "save", save_and_stop)
            jaxqr.fit(FORMULA, DATA, checkpoint=tmp_path / "run.npz", **THINNED)
        np.testing.assert_array_equal(
            draws(jaxqr.fit(FORMULA, DATA, checkpoint=tmp_path / "run.npz", **THINNED)), expected
        )
        monkeypatch.setattr(devices.Placement, "fetch", fetch_or_fail)
        halved = draws(jaxqr.fit(FORMULA, DATA, **THINNED))
    assert next(failures, None) is None
    assert np.median(np.abs(halved - expected)) < 0.1 * expected.std(axis=2).min()


@pytest.mark.slow
def test_the_joint_sampler_and_its_predictions_agree_with_the_cpus():
    expected = joint_fits.tilted()
    new = pd.concat([joint_fits.DATA] * 2, ignore_index=True)
    predictions = expected.predict(new, "linear")
    with accelerator() as slots:
        found = joint_fits.fit_joint()
        pd.testing.assert_frame_equal(expected.predict(new, "linear"), predictions, atol=1e-3)
    assert "solve_quantile over (0, None, None)" in names(slots)
    assert joint_fits.monte_carlo_scores(found, expected).max() < 4
    acceptances = [each._posterior.paths.acceptance.mean() for each in (found, expected)]
    assert acceptances[0] == pytest.approx(acceptances[1], abs=0.05)


@pytest.mark.slow
def test_every_call_of_many_approximations_is_batched_and_gives_the_cpus_answer():
    tables = [simulate.heteroskedastic(seed=seed).data for seed in range(3)]
    options = {"joint": True, "method": "laplace"}
    expected = jaxqr.fit_many(FORMULA, tables, **options)
    with accelerator() as slots:
        found = jaxqr.fit_many(FORMULA, tables, **options)
    assert len(names(slots)) == 6
    assert all(name.endswith("over 0") for name in names(slots))
    for one, other in zip(found, expected, strict=True):
        assert compare(Timed(1, 1, one.summary()), Timed(1, 1, other.summary()))["largest difference"] < 4
    assert compare(Timed(1, 1, found[0].summary()), Timed(1, 1, expected[1].summary()))["largest difference"] > 4
