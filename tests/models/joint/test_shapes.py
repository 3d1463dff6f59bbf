"""The annotated shapes of the joint model's core functions and steps hold at run time. Nothing here is compiled."""

import sys
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checked_shapes import SHARED, enforce, functions_of, trace
from generative import NORMAL, make_panel
from jaxtyping import TypeCheckError

from jaxqr import core
from jaxqr.models.joint import chain, curves, loss, panel_curves
from jaxqr.models.joint.distribution import Shape
from jaxqr.models.joint.rows import Imputed, Regression

JOINT = "jaxqr.models.joint"
FIRST_STAGE = ("chain", "coordinates", "density", "distribution", "guide", "noise", "parameters", "start", "wiggles")
SECOND_STAGE = ("curves", "leaning", "loss", "minimise", "mixture", "panel_curves", "rows")
CHECKED = [f"{JOINT}.{name}" for name in (*FIRST_STAGE, *SECOND_STAGE, "public", "quadrature", "steps")]
KEY = jax.ShapeDtypeStruct((), jax.eval_shape(jax.random.key, 0).dtype)
MODEL = core.JointModel((0.6,), NORMAL)


@pytest.fixture
def called(monkeypatch):
    """Enforce the annotations, and collect the functions that run."""
    return enforce(monkeypatch, *SHARED, *CHECKED)


def bounded_measurements_with_a_smooth():
    panel = make_panel("slopes", NORMAL)
    return replace(
        panel,
        resolution=np.ones(panel.counts.shape),
        censoring=np.zeros(panel.counts.shape),
        wiggly=np.array([[False, True, True]]),
        location_range=np.array([-1.0, 1.0]),
    )


def one_sweep(key, model, panel):
    state = core.joint_step(key, core.joint_start(key, model, panel), model, panel)
    return core.joint_log_density(state.parameters, model, panel)


def test_every_step_has_its_annotated_shapes(called, monkeypatch):
    assert trace(one_sweep, KEY, MODEL, bounded_measurements_with_a_smooth()).shape == ()
    # Counts with nested factors and padding, whose law only some of the columns shape.
    nested = make_panel("nested", NORMAL, padded=True, spare=2)
    assert trace(one_sweep, KEY, replace(MODEL, shaping=(0, 1)), nested).shape == ()
    monkeypatch.undo()
    steps = [module for name, module in sys.modules.items() if name.startswith(f"{JOINT}.steps")]
    for module in (*steps, chain, loss, panel_curves):
        assert set(functions_of(module)) <= called


def test_whole_chains_have_their_annotated_shapes(called):
    sample = partial(core.joint_sample, replicates=4, draws=5, warmup=1)
    assert trace(sample, KEY, MODEL, make_panel("none", NORMAL)).coefficients.shape == (4, 5, 1, 3)
    assert "joint_estimate" in {each.__name__ for each in called}


def test_the_marginal_density_has_its_annotated_shapes(called):
    shape = Shape(np.zeros((3, 3)), np.zeros((2, 2)), np.zeros(6))
    parameters = core.JointParameters(np.zeros(3), shape, effects=(), roots=(np.eye(2), np.eye(1)))
    assert trace(core.joint_marginal_log_density, parameters, MODEL, make_panel("slopes", NORMAL)).shape == ()
    assert "log_marginals" in {each.__name__ for each in called}


def test_draws_whose_fields_disagree_are_caught(monkeypatch):
    """One spread effect for all rows would broadcast in silence."""

    def scores(spreads):
        ones = jnp.ones(8)
        rows = Regression(ones, ones, ones, ones[None], ones[None], jnp.zeros(()), jnp.ones(1), resolution=None)
        shape = Shape(jnp.zeros((5, 3, 1)), jnp.zeros((5, 2, 2)), jnp.zeros((5, 6)))
        draws = Imputed(jnp.zeros((5, 1)), shape, jnp.zeros((5, 8)), spreads)
        by_draw, _ = curves.sum_scores(jnp.array(0.5), jnp.zeros(2), rows, draws, shares=jnp.ones(5))
        return by_draw

    assert trace(scores, np.ones((5, 1))).shape == (5, 2)
    enforce(monkeypatch, *CHECKED)
    assert trace(scores, np.ones((5, 8))).shape == (5, 2)
    with pytest.raises(TypeCheckError, match=r"Imputed\.spreads"):
        trace(scores, np.ones((5, 1)))


def test_a_wrong_shape_inside_a_sweep_is_caught(called, monkeypatch):
    """The restraint comes out with an axis of length one."""
    right = chain.restraint_at
    monkeypatch.setattr(chain, "restraint_at", lambda *given: right(*given)[None])
    with pytest.raises(TypeCheckError, match=r"parameters of .*tune"):
        trace(one_sweep, KEY, MODEL, make_panel("none", NORMAL))
