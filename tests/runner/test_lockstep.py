"""Tables in lockstep get what each would alone, from far fewer calls."""

import threading
import time

import jax
import numpy as np
import pytest

from jaxqr.runner import stacking
from jaxqr.runner.calls import Caller
from jaxqr.runner.hints import Hints
from jaxqr.runner.lockstep import in_lockstep
from jaxqr.runner.stacking import Stacker

call = Caller(Hints(), is_quick=True)
STARTS = [3.0, 100.0, 0.5, 17.0, 9.0]


def halve(value):
    return value / 2


def label(value, count):
    return {"rest": value, "halvings": count}


def halvings(start):
    """As in a search, the number of calls depends on the item."""
    value = np.array(start)
    count = 0
    while value > 1:
        value = call(halve, value)
        count += 1
    return call(label, value, np.array(count))


@pytest.fixture(params=["cpu", "gpu"])
def backend(request, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: request.param)


@pytest.mark.usefixtures("backend")
def test_each_gets_its_own_result_and_the_slow_ones_catch_up():
    sizes = []
    stacker = Stacker(8)

    def run_batch(requests):
        sizes.append(len(requests))
        return stacker(requests)

    assert in_lockstep(halvings, STARTS, run_batch) == list(map(halvings, STARTS))
    assert sizes == [4, 4, 3, 3, 2, 1, 1, 5]


@pytest.mark.usefixtures("backend")
def test_a_batch_that_runs_out_of_memory_is_halved(monkeypatch):
    program = stacking.Program

    def small_device(function, *arguments, hints):
        if len(arguments[-1]) > 2:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")
        return program(function, *arguments, hints=hints)

    monkeypatch.setattr(stacking, "Program", small_device)
    stacker = Stacker(8)
    assert in_lockstep(halvings, STARTS, stacker) == list(map(halvings, STARTS))
    assert stacker.size == 2


@pytest.mark.parametrize("where", ["table", "batch"])
def test_an_error_or_an_interrupt_leaves_no_thread_waiting(where):
    def work(start):
        found = halvings(start)
        if start == 0.5:
            raise ValueError
        return found

    def interrupted(requests):
        raise KeyboardInterrupt

    before = set(threading.enumerate())
    with pytest.raises(ValueError if where == "table" else KeyboardInterrupt):
        in_lockstep(work, STARTS[::-1], Stacker(8) if where == "table" else interrupted)
    for _ in range(200):
        if left := set(threading.enumerate()) - before:
            time.sleep(0.05)
    assert not left


def test_a_batch_that_fails_is_an_error_of_each_of_its_tables():
    def fail(requests):
        raise jax.errors.JaxRuntimeError("INTERNAL")

    def work(start):
        try:
            return halvings(start) if start > 1 else "done"
        except jax.errors.JaxRuntimeError as error:
            return str(error)

    assert in_lockstep(work, [3.0, 0.5, 9.0], fail) == ["INTERNAL", "done", "INTERNAL"]
