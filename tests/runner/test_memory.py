"""Batches are sized by what the machine and the compiler say."""

import jax
import numpy as np
import pytest
from fits import DATA, FORMULA, draws, simulated

import jaxqr
from jaxqr.models.separate.fitting.sampler import SeparateSampler
from jaxqr.runner import batches, devices, limits, plan, run

UNLIMITED = str(2**63 - 4096)


@pytest.mark.parametrize(
    ("membership", "files", "memory", "cores"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": "2048", "slurm/job_7/step_0/memory.max": "max"}, 2048, 8),
        ("0::/a/b", {"a/cpu.max": "150000 100000", "a/b/cpu.max": "max 100000", "c/cpu.max": "1 100000"}, None, 2),
        ("0::/hidden/by/docker", {"memory.max": "4096", "cpu.max": "300000 100000"}, 4096, 3),
        (
            "5:memory:/job\n3:cpu,cpuacct:/job",
            {
                "memory/memory.limit_in_bytes": UNLIMITED,
                "memory/job/memory.limit_in_bytes": "512",
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "50000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            },
            512,
            1,
        ),
        (None, {}, None, 8),
    ],
)
def test_the_limits_of_every_enclosing_control_group_count(tmp_path, monkeypatch, membership, files, memory, cores):
    for name, content in {**files, **({"own": membership} if membership else {})}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    monkeypatch.setattr(limits, "MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(limits, "GROUPS", tmp_path)
    monkeypatch.setattr(limits.os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert (limits.host_memory(), limits.cores()) == (memory or limits.psutil.virtual_memory().total, cores)


@pytest.mark.slow
def test_a_batch_fits_its_device_however_low_the_guess(monkeypatch):
    memory, made = 8 * 2**20, []
    monkeypatch.setattr(plan, "on_accelerator", lambda: True)
    monkeypatch.setattr(devices, "device_memory", lambda: memory)
    guess = SeparateSampler.workload
    monkeypatch.setattr(SeparateSampler, "workload", lambda *given: guess(*given)._replace(working_bytes=1000))
    monkeypatch.setattr(run, "Batches", lambda *given: (made.append(batches.Batches(*given)), made[-1])[1])
    assert len(jaxqr.fit_many(FORMULA, [DATA] * 12, draws=10, warmup=0)) == 12

    def needs(each):
        found = each.advance.compiled.memory_analysis()
        return found.temp_size_in_bytes + found.output_size_in_bytes + found.argument_size_in_bytes

    assert needs(made[0]) > memory > needs(made[-1]) > memory / 8


def exhaust_above(lanes, monkeypatch):
    sizes, whole = [], batches.Batches._queue

    def queue(self, *given):
        sizes.append(np.prod(self.plan.batch))
        if sizes[-1] > lanes:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 bytes.")
        return whole(self, *given)

    monkeypatch.setattr(batches.Batches, "_queue", queue)
    return sizes


@pytest.mark.slow
def test_a_batch_that_runs_out_of_memory_is_halved_and_gives_the_same_draws(monkeypatch):
    """Rounding differs between batches and grows with time, so the run is short."""
    options = {"replicates": 5, "draws": 4, "warmup": 0}
    expected = simulated(**options)
    monkeypatch.setattr(limits, "cores", lambda: 1)
    sizes = exhaust_above(2, monkeypatch)
    fit = jaxqr.fit(FORMULA, DATA, **options)
    assert sizes[0] == 15 and sizes[-1] == 2
    np.testing.assert_allclose(draws(fit), draws(expected), atol=1e-3)
    np.testing.assert_allclose(fit.subject_effects()["mean"], expected.subject_effects()["mean"], atol=1e-3)


@pytest.mark.slow
def test_one_half_may_be_halved_again_alone(monkeypatch):
    failing, whole = iter([True, False, True]), batches.Batches._queue

    def queue(self, *given):
        if next(failing, False):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")
        return whole(self, *given)

    monkeypatch.setattr(limits, "cores", lambda: 1)
    fit = lambda: jaxqr.fit_many(FORMULA, [DATA] * 2, quantiles=0.5, replicates=3, draws=4, warmup=0)  # noqa: E731
    expected = fit()
    monkeypatch.setattr(batches.Batches, "_queue", queue)
    np.testing.assert_allclose(list(map(draws, fit())), list(map(draws, expected)), atol=1e-3)
    assert next(failing, None) is None


def test_one_lane_that_runs_out_of_memory_says_what_to_do():
    exhausted, one_lane = (
        jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED"),
        plan.Plan((1, 4, 1), (1, 2, 1), (2, 1, 1), 50, 1),
    )
    with pytest.raises(jaxqr.InputError, match="ran out of memory"):
        batches.halved_after(exhausted, one_lane)
    assert batches.halved_after(exhausted, one_lane._replace(batch=(1, 6, 1))).batch == (1, 4, 1)
    with pytest.raises(jax.errors.JaxRuntimeError, match="INTERNAL"):
        batches.halved_after(jax.errors.JaxRuntimeError("INTERNAL"), one_lane)


def test_a_leg_that_was_started_behind_one_that_did_not_fit_is_run_again():
    """It may have begun from the host's state, which lacked the leg before it."""
    out_of_memory = object.__new__(batches.Batches)
    out_of_memory._smaller = plan.Plan((1, 4, 1), (1, 2, 1), (1, 1, 1), 50, 1)
    out_of_memory._run_halves = lambda leg, states: "run again"
    assert out_of_memory.read("leg", "states", "stale output") == "run again"
