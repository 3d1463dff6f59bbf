"""Run the calls that tables in lockstep have stopped at, as one program on their stacked arguments."""

from collections.abc import Callable, Hashable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxqr.linalg.xla import compute_once, on_accelerator, own_settings
from jaxqr.runner.compiling import Program, is_out_of_memory
from jaxqr.runner.hints import Hints
from jaxqr.runner.lockstep import Request

Function = Callable[..., Any]


class Kind(NamedTuple):
    """What calls must share to run as one."""

    function: Function
    hints: Hints
    types: Hashable


class Stacker:
    """Answers requests of one `Kind`. Every batch is padded to `size`, so that each kind compiles once."""

    def __init__(self, size: int) -> None:
        self.size = size

    def __call__(self, requests: list[Request]) -> list[PyTree]:
        answers: list[PyTree] = []
        while waiting := requests[len(answers) : len(answers) + self.size]:
            try:
                answers += self._answer(waiting)
            except jax.errors.JaxRuntimeError as error:
                if self.size == 1 or not is_out_of_memory(error):
                    raise
                self.size //= 2
        return answers

    def _answer(self, requests: list[Request]) -> list[PyTree]:
        kind = requests[0].kind
        assert isinstance(kind, Kind)
        padded = requests + [requests[-1]] * (self.size - len(requests))
        arguments = jax.tree.map(lambda *each: np.array(each), *(request.arguments for request in padded))
        if on_accelerator():
            function = vmapped(kind.function, 0)
        else:
            function = looped(kind.function)
            arguments = np.int32(len(requests)), *arguments
        with own_settings():
            stacked = jax.device_get(Program(function, *arguments, hints=kind.hints)(*arguments))
        leaves, structure = jax.tree.flatten(stacked)
        # Copies, or a table that kept its part would keep the whole batch.
        return [jax.tree.unflatten(structure, [np.array(each[at]) for each in leaves]) for at in range(len(requests))]


@cache
def vmapped(function: Function, axes: int | tuple[int | None, ...]) -> Function:
    """`jax.vmap`, under a name of its own, by which its programs are cached."""
    mapped = jax.vmap(function, axes)
    mapped.__qualname__ = f"{function.__qualname__} over {axes}"
    return mapped


@cache
def looped(function: Function) -> Function:
    """Like `vmapped`, for a CPU: it takes the first `count` entries in turn, so each stays in the cache."""

    def in_turn(count: Int[Array, ""], *stacked: PyTree) -> PyTree:
        traced_once = jax.jit(lambda *arguments: function(*arguments))

        def entry(at: Int[Array, ""] | int) -> PyTree:
            return _stored(jax.tree.map(lambda each: each[at], stacked))

        def fill(at: Int[Array, ""], results: PyTree) -> PyTree:
            found = _stored(traced_once(*entry(at)))
            return jax.tree.map(lambda whole, own: whole.at[at].set(own), results, found)

        size = len(jax.tree.leaves(stacked)[0])
        shapes = traced_once.eval_shape(*entry(0))
        blank = jax.tree.map(lambda each: jnp.zeros((size, *each.shape), each.dtype), shapes)
        return lax.fori_loop(0, count, fill, blank)

    in_turn.__module__ = function.__module__
    in_turn.__qualname__ = f"{function.__qualname__} in turn"
    return in_turn


def _stored(values: PyTree) -> PyTree:
    """Keep a loop's slicing out of its body's kernels. An older JAX cannot compile that in a small loop."""
    return compute_once(values) if jax.__version_info__ >= (0, 12) else values
