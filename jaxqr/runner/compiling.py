"""Turn a function into a compiled program: from memory, from the disk, or by compiling it in the background."""

import threading
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from copy import copy
from functools import cache, lru_cache, wraps
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

import jax
from jax.stages import Compiled
from jaxtyping import PyTree

from jaxqr.linalg.xla import own_settings
from jaxqr.runner import cache as disk
from jaxqr.runner.blas import one_blas_thread
from jaxqr.runner.limits import are_maps_scarce, cores

MOST_HELD = 128
"""Programs that stay loaded, the longest unused going first."""
_STARTING = threading.RLock()
"""So that threads that want the same program compile it once."""

Item = TypeVar("Item")
Result = TypeVar("Result")
_Started = tuple[PyTree, Future[Compiled]]
"""The shapes of a program's results, and the program."""


class Hints(NamedTuple):
    """What the CPU's compiler should know of a program."""

    tiny: bool = False
    """It has fewer than a hundred rows."""
    use: Literal["once", "brief", "long"] = "long"
    """How much it will run, and so what it is worth spending to compile it."""
    serial: bool = False
    """Every core runs a copy of its own, so dividing one among the cores would only cost."""
    as_written: bool = False
    """It relies on `jaxqr.linalg.fusion`, and has been written to need no algebraic simplification."""

    def options(self) -> dict[str, str | int]:
        options: dict[str, str | int] = {
            "xla_cpu_prefer_vector_width": 512,
            # The library's sums take ten times as long as XLA's own, so it gets only the matrix products.
            "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        }
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = self.use == "long"  # The older ones compile a third faster.
        if self.use == "once":
            options["xla_backend_optimization_level"] = 0
        # Before JAX 0.12 the compiler drops the barriers of `compute_once` before it fuses, unless that pass is off.
        # A sweep over a tiny panel gains nothing from the barriers, and would fail to compile with them.
        skipped = ["cse_barrier_expander"] if jax.__version_info__ < (0, 12) and not self.tiny else []
        if self.as_written and jax.__version_info__ >= (0, 12):
            # Without the simplifier, XLA takes long loops for small ones, and does not vectorise them.
            skipped += ["algsimp", "small-while-loop-hoisting"]
            skipped += [] if self.use == "long" else ["while-loop-invariant-code-motion"]  # It adds kernels.
        if jax.enable_x64.value:  # A sum by a tree is three kernels, and only single precision needs one.
            skipped.append("tree_reduction_rewriter")
        if self.serial:
            skipped.append("cpu-parallel-task-assigner")
            options |= {"xla_cpu_multi_thread_eigen": False, "xla_cpu_enable_concurrency_optimized_scheduler": False}
        return options | {"xla_disable_hlo_passes": ",".join(skipped)} if skipped else options


def jitted(function: Callable[..., Any], hints: Hints) -> jax.stages.Wrapped:
    """Of a new wrapper each time, because JAX keeps all programs of a function for as long as that lives."""
    options = hints.options() if jax.default_backend() == "cpu" else {}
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
        types = _types(arguments)
        key = function, hints, types, disk.jax_settings()
        with _STARTING:
            if not _slot(key) and are_maps_scarce():
                _slot.cache_clear()
            slot = _slot(key)
            if not slot or (slot[0][1].done() and slot[0][1].exception()):
                slot[:] = [_start(function, arguments, hints, types)]
        self.out_info, self._future = slot[0]

    @property
    def is_ready(self) -> bool:
        return self._future.done()

    @property
    def compiled(self) -> Compiled:
        """Waits for it."""
        if error := self._future.exception():
            # The kept error must not gain the callers' frames, which would tie their arrays into a cycle with it.
            raise copy(error) from error
        return self._future.result()

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.compiled(*arguments)


class Caller(NamedTuple):
    """Runs a JAX function compiled, in double precision, and brings its result back to NumPy."""

    hints: Hints

    def __call__(self, function: Callable[..., Any], *arguments: PyTree) -> PyTree:
        with own_settings():
            return jax.device_get(self.prepare(function, *arguments)(*arguments))

    def prepare(self, function: Callable[..., Any], *arguments: PyTree) -> Program:
        """The program that a call would run. Asking early lets it compile in the background."""
        with own_settings():
            return Program(function, *arguments, hints=self.hints)


call = Caller(Hints())
call_fused = Caller(Hints(serial=True, as_written=True))
"""For a function that relies on `jaxqr.linalg.fusion`, and is called for many blocks through `in_threads`."""


def in_threads(function: Callable[[Item], Result], items: Iterable[Item], most: int | None = None) -> list[Result]:
    """Each item's result, with a thread for each core, up to `most`."""
    pool = ThreadPoolExecutor(min(cores(), most or cores()))
    try:
        with one_blas_thread():
            return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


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
        return loaded.out_info, future
    lowered = jitted(function, hints).lower(*arguments)
    threading.Thread(target=_compile, args=(lowered, future, entry, jax.enable_x64.value)).start()
    return lowered.out_info, future


def _compile(lowered: jax.stages.Lowered, future: Future[Compiled], entry: Path | None, double: bool) -> None:
    try:
        with own_settings(double):
            program = lowered.compile()
            if entry:
                disk.store(entry, program)
        future.set_result(program)
    except BaseException as error:
        future.set_exception(error)


def _types(arguments: PyTree) -> Hashable:
    """All that a program depends on in its arguments."""
    leaves, structure = jax.tree.flatten(arguments)
    types = [each if isinstance(each, jax.ShapeDtypeStruct) else jax.typeof(each) for each in leaves]
    placed = tuple(getattr(each, "sharding", None) for each in leaves if jax.device_count() > 1)
    return structure, tuple((each.shape, str(each.dtype), each.weak_type) for each in types), placed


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
