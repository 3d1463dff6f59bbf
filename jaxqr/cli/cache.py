"""The command's use of the caches of compiled programs."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

_COMPLAINT = re.compile("Error (reading|writing) persistent compilation cache entry")


@contextmanager
def compilation_cache(enabled: bool) -> Iterator[None]:
    """Use JAX's cache if JAX_COMPILATION_CACHE_DIR names one, and otherwise jaxqr's own. Or use neither."""
    settings: dict[str, Any] = {"jax_compilation_cache_dir": os.environ.get("JAX_COMPILATION_CACHE_DIR") or None}
    if not enabled:
        settings = {"jax_enable_compilation_cache": False}
    elif "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # JAX's minimum of a second would leave out the program that starts the chains.
        settings["jax_persistent_cache_min_compile_time_secs"] = 0.0
    previous = {name: getattr(jax.config, name) for name in settings}
    _configure(settings)
    try:
        with _plain_complaints():
            yield
    finally:
        _configure(previous)


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()


@contextmanager
def _plain_complaints() -> Iterator[None]:
    """Replace JAX's warnings about a cache that it cannot use with one that says what follows."""
    show_others = warnings.showwarning

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        plain = "The compilation cache cannot be used, so the next run will compile again. --no-cache turns it off."
        show_others(plain if _COMPLAINT.match(str(message)) else message, *details, **more)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _COMPLAINT.pattern)
        warnings.showwarning = show
        yield
