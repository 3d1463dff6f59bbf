"""Share work among the cores."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

from jaxqr.runner.blas import one_blas_thread
from jaxqr.runner.limits import cores

Item = TypeVar("Item")
Result = TypeVar("Result")

is_one_of_many: ContextVar[bool] = ContextVar("is_one_of_many", default=False)
"""Whether this thread fits one of many tables, which fill the cores or the device between them."""


def in_threads(function: Callable[[Item], Result], items: Iterable[Item], most: int | None = None) -> list[Result]:
    """Each item's result, with a thread for each core, up to `most`."""
    if is_one_of_many.get():
        return [function(item) for item in items]
    items = list(items)
    if len(items) == 1:  # A pool takes longer to start than a small block to run.
        with one_blas_thread():
            return [function(items[0])]
    pool = ThreadPoolExecutor(min(cores(), most or cores()))
    try:
        with one_blas_thread():
            return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
