"""Turn a function into a compiled program: from memory, from the disk, or by compiling it in the background."""

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from copy import copy
from functools import cache, lru_cache, wraps
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.stages import Compiled
from jaxtyping import PyTree

from jaxqr.linalg.xla import on_accelerator, own_settings
from jaxqr.runner import cache as disk
from jaxqr.runner.hints import Hints
from jaxqr.runner.limits import are_maps_scarce

MOST_HELD = 128
"""Programs that stay loaded, the longest unused going first."""
_STARTING = threading.RLock()
"""So that threads that want the same program compile it once."""


class _Started(NamedTuple):
    """A program that may still be compiling."""

    out_info: PyTree
    """The shapes of its results."""
    compiled: Future[Compiled]

    @property
    def has_failed(self) -> bool:
        return self.compiled.done() and self.compiled.exception() is not None


def jitted(function: Callable[..., Any], hints: Hints) -> jax.stages.Wrapped:
    """`jax.jit` of a new wrapper, because JAX keeps all programs of a function for as long as that lives."""
    options = {} if on_accelerator() else hints.options()
    wrapper = wraps(function)(lambda *arguments: function(*arguments))
    return jax.jit(wrapper, compiler_options=dict(filter(_is_accepted, options.items())))


@cache
def _is_accepted(option: tuple[str, str | int]) -> bool:
    """Whether an empty program compiles with it. Any JAX may remove one of XLA's options, and they only save time."""
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


class Program:
    """A function for arguments of given shapes. `out_info` is known at once, while it may still be compiling.

    So the next program can be traced on one core while this one compiles on another.
    """

    def __init__(self, function: Callable[..., Any], *arguments: PyTree, hints: Hints) -> None:
        types = types_of(arguments)
        key = function, hints, types, disk.jax_settings()
        with _STARTING:
            if not _slot(key) and are_maps_scarce():
                _slot.cache_clear()
            slot = _slot(key)
            if not slot or slot[0].has_failed:
                slot[:] = [_start(function, arguments, hints, types)]
        self.out_info, self._future = slot[0]

    @property
    def is_ready(self) -> bool:
        return self._future.done()

    @property
    def compiled(self) -> Compiled:
        """The program, once it has compiled."""
        if error := self._future.exception():
            # The kept error must not gain the callers' frames, which would tie their arrays into a cycle with it.
            raise copy(error) from error
        return self._future.result()

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.compiled(*arguments)


def is_out_of_memory(error: jax.errors.JaxRuntimeError) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


@lru_cache(MOST_HELD)
def _slot(key: Hashable) -> list[_Started]:
    """Where a program is held, from when it begins to compile."""
    return []


def _start(function: Callable[..., Any], arguments: PyTree, hints: Hints, types: Hashable) -> _Started:
    """Load it, or trace it and leave it compiling."""
    entry = None
    future = Future[Compiled]()
    if _is_ours(function, arguments) and (folder := disk.folder()):
        entry = folder / disk.entry_name(f"{function.__module__}.{function.__qualname__} {types} {hints}")
    if entry and (loaded := disk.load(entry)):
        future.set_result(loaded)
        return _Started(loaded.out_info, future)
    lowered = jitted(function, hints).lower(*arguments)
    threading.Thread(target=_compile, args=(lowered, future, entry, jax.enable_x64.value)).start()
    return _Started(lowered.out_info, future)


def _compile(lowered: jax.stages.Lowered, future: Future[Compiled], entry: Path | None, double: bool) -> None:
    try:
        with own_settings(double):
            program = lowered.compile()
            if entry:
                disk.store(entry, program)
        future.set_result(program)
    except BaseException as error:
        future.set_exception(error)


def types_of(arguments: PyTree) -> Hashable:
    """All that a program depends on in its arguments."""
    leaves, structure = jax.tree.flatten(arguments)
    shardings = tuple(getattr(each, "sharding", None) for each in leaves) if jax.device_count() > 1 else ()
    return structure, tuple(map(_type_of, leaves)), shardings


def _type_of(leaf: Any) -> Hashable:
    if isinstance(leaf, np.ndarray):  # Asking JAX takes longer than a small program runs.
        return leaf.shape, leaf.dtype, False
    found = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return found.shape, found.dtype, found.weak_type


def _is_ours(function: Callable[..., Any], arguments: PyTree) -> bool:
    """Whether all the code that it runs is jaxqr's, whose changes the cache can see. A user's own prior is not."""
    modules = {function.__module__}

    def note(node: object) -> bool:
        if not jax.tree_util.all_leaves([node]):
            modules.add(type(node).__module__)
        return False

    jax.tree.leaves(arguments, is_leaf=note)
    packages = {each.partition(".")[0] for each in modules}
    return "<" not in function.__qualname__ and packages <= {"builtins", "jaxqr"}
