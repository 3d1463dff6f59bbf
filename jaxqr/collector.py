"""Spare Python's cycle collector the work that builds many lasting objects and little garbage."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def paused_collector() -> Iterator[None]:
    """For importing and tracing, a sixth of whose time it would take. It is left as it was found."""
    # Python itself freezes a few hundred objects. More are the caller's, and must stay frozen.
    if not gc.isenabled() or gc.get_freeze_count() > 1000:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        # This makes the new objects old without a pass over them. Any garbage goes at the next full collection.
        gc.freeze()
        gc.unfreeze()
        gc.enable()
