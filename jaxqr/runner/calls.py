"""Call a JAX function from NumPy code: compiled, in double precision, and batched where the device gains by that."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxqr.linalg.xla import Tree, on_accelerator, own_settings
from jaxqr.runner.compiling import Program, types_of
from jaxqr.runner.hints import Hints
from jaxqr.runner.lockstep import Request, own_seat
from jaxqr.runner.stacking import Function, Kind, vmapped
from jaxqr.runner.threads import in_threads

QUICK_ROWS = 2200
"""A pass over so few rows is quick, in the sense of `Caller.is_quick`."""


class ReadyCall(NamedTuple):
    """A function's call for arguments of given shapes. It has a `Kind` in place of a program if it joins a batch."""

    target: Program | Kind

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.each([arguments])[0]

    def each(self, calls: list[tuple[PyTree, ...]]) -> list[PyTree]:
        """The results for several sets of arguments. In lockstep, asking for them at once spares the threads' turns."""
        if isinstance(self.target, Program):
            with own_settings():
                return [jax.device_get(self.target(*arguments)) for arguments in calls]
        seat = own_seat.get()
        assert seat is not None
        return seat.ask([Request(self.target, arguments) for arguments in calls])


class Caller(NamedTuple):
    """Runs a JAX function compiled, and brings its result back to NumPy."""

    hints: Hints
    is_quick: bool = False
    """The function runs in less time than it takes to call it, so that even a CPU gains by a batch of calls."""

    def __call__(self, function: Function, *arguments: PyTree) -> PyTree:
        return self.prepare(function, *arguments)(*arguments)

    def prepare(self, function: Function, *arguments: PyTree) -> ReadyCall:
        """The call, for any arguments of these shapes. Asking early lets it compile in the background."""
        if self._joins_a_batch():
            return ReadyCall(Kind(function, self.hints, types_of(arguments)))
        return ReadyCall(self.program(function, *arguments))

    def program(self, function: Function, *arguments: PyTree) -> Program:
        with own_settings():
            return Program(function, *arguments, hints=self.hints)

    def hold(self, values: Tree) -> Tree:
        """Values that several calls will read, copied to the device once. A batch is stacked on the host instead."""
        if self._joins_a_batch():
            return values
        with own_settings():
            return jax.device_put(values)

    def _joins_a_batch(self) -> bool:
        return own_seat.get() is not None and (self.is_quick or on_accelerator())


call = Caller(Hints())
call_fused = Caller(Hints(serial=True, as_written=True))
"""For a function that relies on `jaxqr.linalg.fusion`, and is called for many blocks through `in_threads`."""


class ForEach(NamedTuple):
    """Calls a fused function for each entry of its first arguments, and stacks the results.

    A CPU gives an entry to each core. An accelerator runs many entries under one `vmap`.
    """

    function: Function
    varying: int
    """How many of the arguments have an axis of entries in front."""
    at_once: int
    """How many entries the memory holds."""

    def __call__(self, *arguments: PyTree) -> PyTree:
        count = len(arguments[0])
        run = self.prepare(*arguments)
        if on_accelerator():
            found = [run(*self._of(arguments, entries)) for entries in self._batches(count)]
            return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)
        found = in_threads(lambda entry: run(*self._of(arguments, entry)), range(count), self.at_once)
        return jax.tree.map(lambda *entries: np.stack(entries), *found)

    def prepare(self, *arguments: PyTree) -> ReadyCall:
        """The call for one entry, or one batch of them. Asking early lets it compile in the background."""
        if not on_accelerator():
            return call_fused.prepare(self.function, *self._of(arguments, 0))
        axes = tuple(0 if at < self.varying else None for at in range(len(arguments)))
        first_batch = self._batches(len(arguments[0]))[0]
        return call_fused.prepare(vmapped(self.function, axes), *self._of(arguments, first_batch))

    def _batches(self, count: int) -> np.ndarray:
        """The entries of each, all of one size. The last repeats some."""
        batches = -(-count // self.at_once)
        return np.resize(np.arange(count), (batches, -(-count // batches)))

    def _of(self, arguments: tuple[PyTree, ...], entries: int | np.ndarray) -> tuple[PyTree, ...]:
        own = (each[entries] for each in arguments[: self.varying])
        return (*own, *arguments[self.varying :])
