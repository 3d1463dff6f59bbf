"""XLA's options are only hints, and programs do not pile up."""

from functools import lru_cache

import jax
import numpy as np
import pytest

from jaxqr.runner import compiling, limits
from jaxqr.runner.calls import call
from jaxqr.runner.compiling import Program, _is_accepted, jitted
from jaxqr.runner.hints import Hints

PATHS = {
    "Program": lambda function, values: Program(function, values, hints=Hints())(values),
    "call": call,
    "jitted": lambda function, values: jitted(function, Hints())(values),
}


@pytest.mark.parametrize("run", PATHS.values(), ids=PATHS)
@pytest.mark.parametrize("stale", [{"xla_cpu_no_longer_an_option": True}, {"xla_cpu_prefer_vector_width": "wide"}])
def test_an_option_that_xla_refuses_is_left_out(monkeypatch, run, stale):
    options = Hints.options
    monkeypatch.setattr(Hints, "options", lambda hints: options(hints) | stale)
    assert run(lambda values: values + 1, np.float32(1)) == 2


@pytest.mark.skipif(jax.__version_info__ >= (0, 13), reason="A later JAX may drop any of them.")
def test_the_known_versions_take_every_option():
    assert all(map(_is_accepted, Hints(use="once", serial=True).options().items()))


@pytest.mark.parametrize("version", [(0, 11, 0), (0, 13, 0), (1, 0, 0)])
def test_a_version_that_was_not_measured_keeps_all_its_passes(monkeypatch, version):
    hints = Hints(serial=True, as_written=True)
    monkeypatch.setattr(jax, "__version_info__", (0, 12, 0))
    assert "algsimp" in hints.options()["xla_disable_hlo_passes"]
    monkeypatch.setattr(jax, "__version_info__", version)
    assert "xla_disable_hlo_passes" not in hints.options()


@pytest.mark.slow
@pytest.mark.skipif(not limits.MAPS.exists(), reason="Only Linux counts memory maps.")
def test_programs_are_let_go_before_the_memory_maps_run_out(monkeypatch, tmp_path):
    def kernels(values):
        for _ in range(10):
            values = jax.numpy.sort(jax.numpy.sin(values[1:]))
        return values

    def maps_after(size):
        assert len(call(kernels, np.ones(size))) == size - 10
        return len(limits.MAPS.read_text().splitlines())

    monkeypatch.setattr(compiling, "_slot", lru_cache(None)(lambda key: []))
    first, second = maps_after(20), maps_after(21)
    each = second - first
    monkeypatch.setattr(limits, "MOST_MAPS", tmp_path / "max_map_count")
    limits.MOST_MAPS.write_text(str(2 * (second + each)))
    assert each >= 10
    assert max(map(maps_after, range(22, 32))) < second + 4 * each
