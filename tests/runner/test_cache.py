"""The cache of compiled programs on disk."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import platformdirs
import pytest

from jaxqr import NormalPrior, core
from jaxqr.linalg.xla import sum_slices
from jaxqr.runner import cache, calls, compiling
from jaxqr.support import checks


@pytest.fixture
def own(tmp_path, monkeypatch):
    """jaxqr's cache, in place of the one that the suite shares."""
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda name, **_: tmp_path / name)
    monkeypatch.delenv("JAXQR_NO_CACHE", raising=False)
    shared = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path / "jaxqr" / "compiled"
    jax.config.update("jax_compilation_cache_dir", shared)


@pytest.fixture
def is_loaded(own, monkeypatch):
    """Run a program as a new process would, and say whether it did so without tracing."""
    traced, jitted = [], compiling.jitted
    monkeypatch.setattr(compiling, "jitted", lambda *given, **named: (traced.append(1), jitted(*given, **named))[1])

    def run(values=(1.0, 2.0)):
        compiling._slot.cache_clear()
        traced.clear()
        assert calls.call(sum_slices, np.array(values)) == sum(values)
        return not traced

    return run


def test_a_program_is_kept_privately_and_leaves_jax_as_it_was(is_loaded, own):
    before = dict(jax.config.values)
    assert [is_loaded(), is_loaded((5.0, 7.0))] == [False, True]
    assert own.stat().st_mode & 0o777 == 0o700
    assert jax.config.values == before


def test_another_shape_type_setting_version_or_processor_misses(is_loaded, monkeypatch):
    assert not any([is_loaded(), is_loaded((1.0, 2.0, 3.0)), is_loaded((1, 2))])
    with jax.threefry_partitionable(False):
        assert not is_loaded()
    monkeypatch.setattr(cache, "_SOFTWARE", ("edited",))
    assert not is_loaded()
    monkeypatch.setattr(cache, "_processor", lambda: "another")
    assert [is_loaded(), is_loaded()] == [False, True]


def test_the_key_covers_every_module_that_a_program_could_be_traced_from(monkeypatch):
    """Their constants are compiled in, as `support`'s largest linear predictor is."""
    imported = {Path(each.__file__) for name, each in sys.modules.items() if name.partition(".")[0] == "jaxqr"}
    assert Path(checks.__file__) in imported
    read = set()
    monkeypatch.setattr(Path, "read_bytes", lambda path: read.add(path) or b"")
    unedited = cache._source_digest()
    assert imported <= read
    monkeypatch.setattr(Path, "read_bytes", lambda path: b"edited" if path == Path(checks.__file__) else b"")
    assert cache._source_digest() != unedited


@pytest.mark.parametrize("damage", [lambda stored: stored[:20], lambda stored: stored[:-900] + b"?" + stored[-899:]])
def test_a_damaged_entry_is_replaced(is_loaded, own, damage):
    is_loaded()
    (entry,) = own.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [is_loaded(), is_loaded()] == [False, True]


@pytest.mark.parametrize(("value", "is_used"), [("1", False), ("true", False), ("0", True), ("", True)])
def test_a_variable_turns_it_off(is_loaded, own, monkeypatch, value, is_used):
    monkeypatch.setenv("JAXQR_NO_CACHE", value)
    assert [is_loaded(), is_loaded(), own.exists()] == [False, is_used, is_used]


def test_a_folder_that_others_can_write_is_not_trusted(is_loaded, own):
    is_loaded()
    own.chmod(0o777)
    assert not is_loaded()


def test_an_unwritable_cache_only_costs_time(is_loaded, own):
    own.parent.write_text("A file is in the folder's way.")
    assert [is_loaded(), is_loaded()] == [False, False]


def test_the_entries_longest_unused_are_pruned(is_loaded, own, monkeypatch):
    is_loaded()
    (used,) = own.iterdir()
    os.utime(used, (1, 1))
    foreign, stale, newer = own / "data.csv", own / f"{'a' * 64}-cache", own / f"{'b' * 64}-cache"
    for written, path in enumerate((foreign, stale, newer), 2):
        path.write_bytes(bytes(10**6))
        os.utime(path, (written, written))
    assert is_loaded()
    monkeypatch.setattr(cache, "MOST_BYTES", 1.5 * 10**6)
    is_loaded((1, 2))
    assert used.exists() and newer.exists() and foreign.exists() and not stale.exists()


def test_a_users_own_code_is_never_kept():
    @jax.tree_util.register_dataclass
    @dataclass(frozen=True, kw_only=True)
    class Mine(NormalPrior):
        pass

    assert compiling._is_ours(core.start, (core.Model(),))
    assert not compiling._is_ours(core.start, (core.Model(Mine()),))
    assert not compiling._is_ours(lambda: 0, ())


SCRIPT = """
import jax, jaxqr
compiled = []
note = lambda event, *_, **__: compiled.append("backend_compile" in event)
jax.monitoring.register_event_duration_secs_listener(note)
data = jaxqr.datasets.progabide().assign(ward=lambda table: table.index % 25)
fits = [
    jaxqr.fit("seizures ~ factor(ward) + (1 | subject)", data, draws=50, warmup=50),
    jaxqr.fit("seizures ~ treatment + (1 | subject)", data, draws=50, warmup=50, joint=True),
]
print(sum(compiled), [fit.summary()["sd"].tolist() for fit in fits], sum(compiled))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_gives_the_same_fits(tmp_path):
    """The first model calls LAPACK, which a process that has compiled nothing has not linked."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
    environment |= {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path), "PYTHONWARNINGS": "ignore"}
    first, second = (
        subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    before, *figures, _ = first.stdout.split()
    assert int(before) > 0
    assert second.stdout.split() == ["0", *figures, "0"]
    assert not second.stderr
