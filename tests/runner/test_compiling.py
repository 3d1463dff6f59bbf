"""XLA's options are only hints."""

import jax
import numpy as np
import pytest

from jaxqr.runner.compiling import Hints, Program, _is_accepted, call, jitted

PATHS = {
    "Program": lambda function, values: Program(function, values, hints=Hints())(values),
    "call": call,
    "jitted": lambda function, values: jitted(function, Hints())(values),
}


@pytest.mark.parametrize("run", PATHS.values(), ids=PATHS)
@pytest.mark.parametrize("stale", [{"xla_cpu_no_longer_an_option": True}, {"xla_cpu_prefer_vector_width": "wide"}])
def test_an_option_that_xla_refuses_is_left_out(monkeypatch, run, stale):
    options = Hints.options
    monkeypatch.setattr(Hints, "options", lambda hints: options(hints) | stale)
    assert run(lambda values: values + 1, np.float32(1)) == 2


@pytest.mark.skipif(jax.__version_info__ >= (0, 13), reason="A later JAX may drop any of them.")
def test_the_known_versions_take_every_option():
    assert all(map(_is_accepted, Hints(use="once", serial=True).options().items()))
