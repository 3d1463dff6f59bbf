import os

import jax
import numpy as np
import pytest

from jaxqr.cli.cache import compilation_cache
from jaxqr.runner import cache, compiling


def compile_afresh(enabled=True):
    """Compile as a new command would, and say whether the program came from JAX's cache."""

    def triple(value):
        return 3 * value

    events = []

    def listen(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        with compilation_cache(enabled):
            assert jax.jit(triple)(np.float32(2)) == 6
    finally:
        jax.monitoring.unregister_event_listener(listen)
    return "/jax/compilation_cache/cache_hits" in events


@pytest.fixture
def own(folder):
    return folder / "cache" / "jaxqr" / "compiled"


def test_jaxs_variable_chooses_a_folder_that_is_never_pruned(folder, own, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder / "chosen"))
    monkeypatch.delenv("JAXQR_NO_CACHE")
    monkeypatch.setattr(cache, "MOST_BYTES", 0)
    before = dict(jax.config.values)
    assert [compile_afresh(), compile_afresh(), compile_afresh(enabled=False)] == [False, True, False]
    with compilation_cache(True):
        assert cache.folder() is None
    assert any((folder / "chosen").iterdir())
    assert not own.exists()
    assert jax.config.values == before


@pytest.mark.slow
def test_the_cache_is_on_unless_a_flag_or_variable_says_not(fit, own, monkeypatch):
    monkeypatch.setattr(compiling, "_slot", lambda key: [])  # Each command is a new process, which holds no program.
    fit()
    monkeypatch.delenv("JAXQR_NO_CACHE")
    fit("--no-cache")
    assert not own.exists()
    fit()
    assert os.listdir(own)


def test_an_unwritable_folder_only_costs_time(folder, monkeypatch):
    (folder / "cache").write_text("A file is in the folder's way.")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder / "cache" / "chosen"))
    with pytest.warns(UserWarning, match="cache cannot be used"):
        assert not compile_afresh()
