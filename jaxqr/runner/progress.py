"""The progress bar."""

import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import jax


def progress_bar(wanted: bool | None) -> Any:
    """A bar on standard error; by default only on a terminal or in a notebook."""
    in_notebook = "ipykernel" in sys.modules
    if wanted is None:
        wanted = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
    hidden = not wanted or jax.process_index() > 0
    return _bar_type(in_notebook)(desc="compiling", total=1, miniters=1, bar_format=layout, disable=hidden)


def restart(bar: Any, description: str, done: int) -> None:
    """Count on from `done`, with the clock set back, so that compiling does not spoil the guess of the time left."""
    bar.desc = description
    bar.n = bar.initial = bar.last_print_n = done
    bar.unpause()


@cache
def _bar_type(in_notebook: bool) -> Any:
    """tqdm's, less what that leaves behind: a thread, and a lock that fixes multiprocessing's start method."""
    from tqdm.std import TqdmDefaultWriteLock

    # Without the widgets the bar is plain text, and `auto` would warn of that.
    base = import_module("tqdm.auto" if in_notebook and find_spec("ipywidgets") else "tqdm.std").tqdm
    return type("Bar", (base,), {"monitor_interval": 0, "_lock": TqdmDefaultWriteLock.th_lock})
