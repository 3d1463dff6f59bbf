"""Keep BLAS to one thread while every core already has work of its own.

Its idle threads spin. From 128 columns on, they made a Cholesky factorisation forty times as slow.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_LIMIT = ExitStack()
_holders = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting belongs to the process, so the last thread to leave restores it."""
    global _holders
    with _LOCK:
        if not _holders:
            _LIMIT.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _LOCK:
            _holders -= 1
            if not _holders:
                _LIMIT.close()


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # JAX calls its LAPACK, which must be loaded to be found.

    return ThreadpoolController()
