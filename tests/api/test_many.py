"""`fit_many` holds few fits at a time, and goes on past a table that fails."""

import gc
import weakref

import jax
import numpy as np
import pandas as pd
import pytest
from fits import DATA, FORMULA, draws

import jaxqr
from jaxqr import InputError, JaxqrWarning, SamplingError, simulate
from jaxqr.api import many, sampling
from jaxqr.models.joint import fitter
from jaxqr.models.joint.fitting.laplace.approximation import record_bytes
from jaxqr.runner import limits, stacking

QUICK = {"replicates": 2, "draws": 500}
APPROXIMATED = {"joint": True, "method": "laplace"}
NEGATIVE = DATA.assign(y=-DATA["y"])


def tables(count):
    return (simulate.location_shift(seed=seed).data for seed in range(count))


def slope(fit):
    return draws(fit)[1, :, :, 1].mean()


@pytest.fixture(scope="module")
def slopes():
    return list(map(slope, jaxqr.fit_many(FORMULA, tables(4), **QUICK)))


def test_with_keep_tables_are_read_and_fits_are_held_a_round_at_a_time(monkeypatch, slopes):
    monkeypatch.setattr(many, "TABLES_A_ROUND", 2)
    read = []
    held = []
    seen = []

    def keep(fit):
        seen.append((len(read), sum(each() is not None for each in held)))
        held.append(weakref.ref(fit._posterior))
        return slope(fit)

    gc.disable()
    try:
        found = jaxqr.fit_many(FORMULA, (read.append(1) or each for each in tables(4)), keep=keep, **QUICK)
    finally:
        gc.enable()
    assert seen == [(2, 0), (2, 0), (4, 0), (4, 0)]
    assert found == pytest.approx(slopes, abs=0.003)


def test_a_bad_table_leaves_none_and_the_others_keep_their_random_numbers(slopes):
    mixed = [NEGATIVE if position in (0, 2) else each for position, each in enumerate(tables(4))]
    with pytest.warns(JaxqrWarning, match=r"datasets\[0\] has no result.*negative.*datasets\[2\] \(2 of 4 in all\)"):
        found = jaxqr.fit_many(FORMULA, mixed, keep=slope, on_error="warn", **QUICK)
    assert found == pytest.approx([None, slopes[1], None, slopes[3]], abs=0.003)


def test_a_bad_table_is_refused_before_any_work_or_with_the_work_that_was_done(monkeypatch, slopes):
    monkeypatch.setattr(many, "TABLES_A_ROUND", 2)
    with pytest.raises(InputError, match=r"^datasets\[2\]: ") as caught:
        jaxqr.fit_many(FORMULA, [*tables(2), NEGATIVE], keep=slope, **QUICK)
    assert caught.value.results == pytest.approx([*slopes[:2], None], abs=0.003)
    monkeypatch.setattr(sampling, "run", lambda *_, **__: pytest.fail("It sampled."))
    with pytest.raises(InputError, match=r'(?s)^datasets\[2\]: .*on_error="warn"'):
        jaxqr.fit_many(FORMULA, [*tables(2), NEGATIVE], **QUICK)


def test_a_fault_in_every_table_is_raised_after_one_round(monkeypatch):
    monkeypatch.setattr(many, "TABLES_A_ROUND", 2)
    with pytest.raises(AttributeError, match=r"datasets\[0\]") as caught:
        jaxqr.fit_many(FORMULA, tables(100), keep=lambda fit: fit.sumary(), on_error="warn", **QUICK)
    assert caught.value.results == [None, None]
    with pytest.raises(InputError, match=r"^datasets\[0\]: "):
        jaxqr.fit_many(FORMULA, [NEGATIVE] * 3, on_error="warn")


@pytest.mark.parametrize(
    ("options", "words"), [({"keep": "summary"}, "keep must be a function"), ({"on_error": "skip"}, "on_error must be")]
)
def test_a_bad_argument_is_named(options, words):
    with pytest.raises(InputError, match=words):
        jaxqr.fit_many(FORMULA, [DATA], **options)


def test_approximations_that_would_not_fit_in_memory_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(limits, "host_memory", lambda: 2**21)
    with pytest.raises(InputError, match="give fit_many a function to keep"):
        jaxqr.fit_many(FORMULA, tables(3), **APPROXIMATED)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
@pytest.mark.parametrize("length", [20, "auto"])
@np.errstate(over="ignore")
def test_a_chain_that_overflows_does_not_stop_those_in_its_batch(length):
    def fit(size, **options):
        three = [DATA.assign(wild=each * DATA["x"] ** 2) for each in (0.1, size, 0.2)]
        return jaxqr.fit_many(FORMULA + " + offset(wild)", three, keep=slope, draws=length, **options)

    first, _, last = fit(0.15)
    expected = pytest.approx([first, None, last], abs=0.02 if length == "auto" else 1e-9)
    assert fit(1e45, on_error="warn") == expected
    with pytest.raises(SamplingError, match=r"^datasets\[1\]: A chain at quantile") as caught:
        fit(1e45)
    assert caught.value.results == expected


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
def test_approximations_in_lockstep_are_those_fitted_alone_and_one_may_fail(monkeypatch):
    expected = jaxqr.fit_many(FORMULA, tables(3), **APPROXIMATED)
    posterior = expected[0]._posterior
    size = sum(getattr(each, "nbytes", 0) for each in jax.tree.leaves(vars(posterior)))
    assert record_bytes(posterior.design, posterior.settings) == pytest.approx(size, rel=0.25)

    estimate = fitter.estimate
    answer = stacking.Stacker._answer
    sizes = []

    def fail_for_the_second(stage):
        if np.array_equal(stage.design.y, expected[1]._posterior.design.y):
            raise np.linalg.LinAlgError("Singular matrix")
        return estimate(stage)

    monkeypatch.setattr(fitter, "estimate", fail_for_the_second)
    monkeypatch.setattr(stacking.Stacker, "_answer", lambda self, each: sizes.append(len(each)) or answer(self, each))
    monkeypatch.setattr(limits, "cores", lambda: 2)
    found = jaxqr.fit_many(FORMULA, tables(16), keep=jaxqr.Fit.summary, on_error="warn", **APPROXIMATED)
    assert [position for position, each in enumerate(found) if each is None] == [1]
    assert np.median(sizes) == 8
    for position in (0, 2):
        pd.testing.assert_frame_equal(found[position], expected[position].summary(), atol=1e-3)


def test_a_failure_keeps_no_table_of_its_round(monkeypatch):
    monkeypatch.setattr(many, "TABLES_A_ROUND", 2)
    designs = []
    alive = []

    def keep(fit):
        alive.append(sum(each() is not None for each in designs))
        designs.append(weakref.ref(fit._posterior.design))
        return 1 / (len(designs) % 2)

    with pytest.warns(JaxqrWarning, match="division by zero"):
        assert jaxqr.fit_many(FORMULA, tables(4), keep=keep, on_error="warn", **QUICK) == [1, None, 1, None]
    assert alive[2] == 0


def test_a_table_that_cannot_be_made_leaves_the_rounds_before_it(monkeypatch, slopes):
    def then_fail():
        yield from tables(2)
        raise OSError

    monkeypatch.setattr(many, "TABLES_A_ROUND", 2)
    with pytest.raises(OSError) as caught:
        jaxqr.fit_many(FORMULA, then_fail(), keep=slope, **QUICK)
    assert caught.value.results == pytest.approx(slopes[:2], abs=0.003)


def test_a_large_table_that_cannot_be_sampled_does_not_stop_the_small_ones(monkeypatch, slopes):
    run = sampling.run

    def only_small(panels, *others, **named):
        if panels[0].counts.size > 1000:
            raise InputError("The device ran out of memory.")
        return run(panels, *others, **named)

    monkeypatch.setattr(sampling, "run", only_small)
    monkeypatch.setattr(many, "ROWS_A_ROUND", 600)
    _, *small = tables(3)
    with pytest.warns(JaxqrWarning, match=r"datasets\[0\] has no result.*out of memory"):
        found = jaxqr.fit_many(FORMULA, [pd.concat([DATA] * 5), *small], keep=slope, on_error="warn", **QUICK)
    assert found == pytest.approx([None, *slopes[1:3]], abs=0.003)
