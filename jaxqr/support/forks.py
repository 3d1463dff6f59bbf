"""Refuse to run JAX in a process that was forked after JAX had started. It would wait for threads that it lacks."""

import os
import sys

from jaxqr.errors import InputError

_started_in: int | None = None
"""The process that has JAX's threads, once there has been a fork."""


def check_not_forked() -> None:
    """Call this before anything that would compile or run a program."""
    if _started_in not in (None, os.getpid()):
        raise InputError(
            "This process was forked after JAX had started, and JAX would hang in it. Start workers with spawn: "
            'multiprocessing.get_context("spawn").Pool(), or '
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


def _jax_has_started() -> bool:
    """Whether JAX has started, found without importing or starting it. JAX has no public way to ask."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return getattr(bridge, "backends_are_initialized", lambda: False)()


def _before_fork() -> None:
    global _started_in
    if _started_in is None and _jax_has_started():
        _started_in = os.getpid()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork)
    if _jax_has_started():
        import psutil

        # The fork may have come before this import. JAX starts threads, and a fork copies none of them.
        if psutil.Process().num_threads() == 1:
            _started_in = os.getppid()
