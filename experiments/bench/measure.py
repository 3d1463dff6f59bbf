"""Time calls, and run each benchmark in a process of its own so that cold means cold."""

import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # It turns off jaxqr's cache too.
os.environ.setdefault("PYTHONWARNINGS", "ignore")


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """The parent starts no backend, so on a GPU each child has the device to itself."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def cold_and_warm(*calls: Callable[[], Any], repeats: int = 3) -> list[tuple[float, float]]:
    """Each call's first time and its best later one. The calls take turns, so a slow spell hits them all."""
    rounds = [[timed(call)[0] for call in calls] for _ in range(repeats + 1)]
    return [(first, min(later)) for first, *later in zip(*rounds, strict=True)]


def peak_gibibytes() -> float:
    """This process's host memory."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
