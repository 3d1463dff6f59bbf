"""Have XLA work out several arrays in one loop, and a function with all its derivatives in one.

On a CPU, XLA makes a kernel for each array that is stored, and stores every costly result that two kernels share. Each
kernel takes some 20 ms to compile. The joint model's likelihood and gradient would be 200 of them, and are one.
"""

from collections.abc import Callable
from functools import wraps
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxqr.linalg.xla import Tree, standard_promotion


def in_one_loop(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """function(*arguments), where that acts on each element alone and returns several arrays of one dtype.

    A reduction is the only kernel that may have several results, so they are summed over a new axis of length one.
    XLA's simplifier would remove that, and `Hints` turns it off. Elsewhere the values are the same, but come slower.
    """
    results = function(*broadcast_all(arguments, leading=(1,)))
    leaves, structure = jax.tree.flatten(results)
    zeros = [np.zeros((), each.dtype) for each in leaves]
    sums = lax.reduce(leaves, zeros, lambda left, right: list(map(add, left, right)), (0,))
    return jax.tree.unflatten(structure, sums)


def broadcast_all(values: Tree, leading: tuple[int, ...] = ()) -> Tree:
    """Broadcast the values to their common shape, after any `leading` axes.

    Arithmetic on a shared number then joins the rows' loop, and needs no kernel.
    """
    shapes = [np.shape(each) for each in jax.tree.leaves(values)]
    shape = (*leading, *np.broadcast_shapes(*shapes))
    return jax.tree.map(lambda each: jnp.broadcast_to(each, shape), values)


def with_slopes(function: Callable[..., Array], first: Tree, *others: Any) -> tuple[Array, Tree]:
    """A function that acts on each element alone, and its derivatives in `first`, all in its precision."""

    def both(first: Tree, others: tuple) -> tuple[Array, Tree]:
        value, pull_back = jax.vjp(lambda moved: function(moved, *others), first)
        (slopes,) = pull_back(jnp.ones_like(value))
        return value, jax.tree.map(lambda each: each.astype(value.dtype), slopes)

    return in_one_loop(both, first, others)


def elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """Have JAX differentiate a function by `with_slopes`. It must act element by element, on arrays that broadcast."""

    @jax.custom_jvp
    @wraps(function)
    def fused(*arguments: Any) -> Array:
        return function(*broadcast_all(arguments))

    @standard_promotion
    def derivative(arguments: tuple, tangents: tuple) -> tuple[Array, Array]:
        leaves, structure = jax.tree.flatten(arguments)
        # The tangents that are not known to be zero, by their place among the leaves.
        moving = {at: each for at, each in enumerate(jax.tree.leaves(tangents)) if not isinstance(each, SymbolicZero)}

        def of_moving(moved: dict[int, Array], leaves: list[Array]) -> Array:
            merged = [moved.get(at, each) for at, each in enumerate(leaves)]
            return function(*jax.tree.unflatten(structure, merged))

        value, slopes = with_slopes(of_moving, {at: leaves[at] for at in moving}, leaves)
        changes = (slopes[at] * each.astype(value.dtype) for at, each in moving.items())
        return value, sum(changes, jnp.zeros_like(value))

    fused.defjvp(derivative, symbolic_zeros=True)
    return fused
