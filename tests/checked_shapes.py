"""Enforce the source's annotations, with the axes that jaxtyping names in them, for the length of a test.

`enforce` wraps the functions of some modules where they stand, so it needs no fresh process, and it ends with the
test's monkeypatch. Tracing is enough to run the checks, so nothing has to compile. Within one call, an axis's name must
stand for one length in all the arguments and the result.
"""

import inspect
import sys
from dataclasses import is_dataclass
from functools import cache, wraps
from typing import get_args, get_type_hints

import jax
import jax.numpy as jnp
from beartype import BeartypeConf, beartype
from beartype.door import is_bearable
from jaxtyping import TypeCheckError, jaxtyped

from jaxqr.linalg.xla import standard_promotion

SHARED = ("jaxqr.linalg.gaussian", "jaxqr.linalg.triangular", "jaxqr.panel", "jaxqr.mcmc")
"""The modules and packages that both models' steps are built on."""


def enforce(patch, *names):
    """Check every function and method of the imported modules whose names start with one of `names`.

    It returns a set that collects the functions as they are called, so that a test can show that it reached them.
    """
    called = set()
    package = [module for name, module in list(sys.modules.items()) if name.partition(".")[0] == "jaxqr"]
    chosen = [module for module in package if module.__name__.startswith(names)]
    replacements = {}
    for module in chosen:
        for function in functions_of(module):
            replacements[function] = _checked(function, called)
        for owner in _defined_in(module, inspect.isclass):
            _enforce_methods(patch, owner, called)
        # A step that is made at run time has no name to patch, but it passes through this decorator.
        if hasattr(module, "standard_promotion"):
            patch.setattr(module, "standard_promotion", lambda step: standard_promotion(_checked(step, called)))
    # Each module that imported a function has a name of its own for it.
    for module in package:
        for name, value in list(vars(module).items()):
            if inspect.isfunction(value) and value in replacements:
                patch.setattr(module, name, replacements[value])
    return called


def trace(function, *arguments):
    """The shapes of a function's results. It is traced afresh, since JAX would skip a call that it had seen."""
    return jax.eval_shape(lambda *traced: function(*traced), *arguments)


def functions_of(module):
    return _defined_in(module, inspect.isfunction)


def _defined_in(module, is_of_kind):
    return [each for each in vars(module).values() if is_of_kind(each) and each.__module__ == module.__name__]


def _enforce_methods(patch, owner, called):
    for name, member in list(vars(owner).items()):
        if isinstance(member, classmethod) and member.__module__ == owner.__module__:
            patch.setattr(owner, name, classmethod(_checked(member.__func__, called)))
        elif inspect.isfunction(member) and member.__module__ == owner.__module__ and not name.startswith("__"):
            patch.setattr(owner, name, _checked(member, called))


def _checked(function, called):
    @wraps(function)
    def checked(*arguments, **named):
        called.add(function)
        given = inspect.signature(function).bind(*arguments, **named).arguments
        for name, argument in given.items():
            if not _may_be_stacked(function.__annotations__.get(name)):
                _check_fields(argument)
        return _typed(function)(*arguments, **named)

    return checked


@cache
def _typed(function):
    return jaxtyped(function, typechecker=beartype(conf=BeartypeConf(is_pep484_tower=True)))  # An int is a float.


def _may_be_stacked(hint):
    """Whether a record's annotation, or one side of a union, says that its arrays have a further first axis."""
    return any("stacked" in getattr(each, "__metadata__", ()) for each in (hint, *get_args(hint)))


def _check_fields(record):
    """Check that the arrays of one of jaxqr's named tuples or dataclasses agree with its fields' axes.

    A record inside it is left until a function takes that, since until then it may be stacked on further axes.
    """
    kind = type(record)
    if not kind.__module__.startswith("jaxqr.") or not (is_dataclass(kind) or isinstance(record, tuple)):
        return
    with jaxtyped("context"):
        for name, hint in _array_fields(kind).items():
            value = getattr(record, name)
            # A panel is built of NumPy's arrays, and its annotations are of the JAX arrays that they become.
            if not is_bearable(value, hint) and not is_bearable(jax.tree.map(jnp.asarray, value), hint):
                shapes = jax.tree.map(jnp.shape, value)
                raise TypeCheckError(f"{kind.__name__}.{name} has the shape {shapes}, and should be {hint}.")


@cache
def _array_fields(kind):
    return {name: hint for name, hint in get_type_hints(kind).items() if "jaxtyping" in repr(hint)}
