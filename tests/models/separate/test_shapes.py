"""The annotated shapes of the core's functions and of the steps hold at run time. Nothing here is compiled."""

import sys
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checked_shapes import SHARED, enforce, functions_of, trace
from generative import LASSO, NORMAL, PAPER, make_panel
from jaxtyping import TypeCheckError
from numpyro import handlers

from jaxqr import core
from jaxqr.models.separate import sweeps
from jaxqr.models.separate.steps import sigma_scale
from jaxqr.panel import dummies

STEPS = ("jaxqr.models.separate.steps", "jaxqr.mcmc.priors.steps")
SAMPLER = [f"jaxqr.models.separate.{name}" for name in ("chain", "density", "noise", "smoothing", "state", "sweeps")]
KEY = jax.ShapeDtypeStruct((), jax.eval_shape(jax.random.key, 0).dtype)


@pytest.fixture
def called(monkeypatch):
    """Enforce the annotations, and collect the functions that run."""
    found = enforce(monkeypatch, *SHARED, *STEPS, *SAMPLER)
    for name, sweep in sweeps.SWEEPS.items():
        monkeypatch.setitem(sweeps.SWEEPS, name, sweep._replace(run=getattr(sweeps, sweep.run.__name__)))
    return found


def with_smooth(panel):
    return replace(panel, wiggly=np.array([[False, True, True]]))


def measured(panel):
    """Measurements whose cells differ by row, and whose rows are stratified copies."""
    return replace(panel, resolution=np.ones(panel.counts.shape), strata=np.ones((2, *panel.counts.shape), np.float32))


def with_large_category(*groups):
    category = np.eye(18)[np.arange(60) % 18, 1:]
    return core.make_panel(np.ones(60), np.column_stack([np.ones(60), category]), [core.Group(each) for each in groups])


def models():
    """Models and panels that between them take every step, prior, smoothing, sweep and kind of column."""
    collapsed = core.Model(NORMAL, collapsed=True)
    subjects = np.arange(60) // 3
    return [
        (collapsed, with_smooth(make_panel("intercepts", NORMAL, sections=2))),
        (collapsed, measured(make_panel("correlated", NORMAL))),
        (core.Model(LASSO, core.Interval()), make_panel("crossed", LASSO)),
        (core.Model(PAPER, core.FixedJitter(), "paper"), make_panel("nested", PAPER)),
        (core.Model(PAPER, core.Unsmoothed()), make_panel("independent", PAPER, padded=True, spare=2)),
        (collapsed, with_large_category(subjects)),
        (core.Model(PAPER, collapsed=True), with_large_category(subjects, subjects // 4)),
    ]


def one_sweep(key, model, panel):
    state = core.start(key, model, panel, 0.5)
    return core.log_density(core.step(key, state, model, panel, 0.5), model, panel, 0.5)


def test_every_step_has_its_annotated_shapes(called, monkeypatch):
    monkeypatch.setattr(dummies, "PAIR_COST", 1e-3)  # So that a small table takes the path by pairs of rows.
    for model, panel in models():
        assert trace(one_sweep, KEY, model, panel).shape == ()
    monkeypatch.undo()
    modules = [module for name, module in sys.modules.items() if name.startswith(STEPS)]
    for module in (*modules, sweeps):
        assert set(functions_of(module)) <= called


def test_whole_chains_have_their_annotated_shapes(called):
    def chains(key, counts, fixed):
        panel = core.make_panel(counts, fixed, [core.Group(np.arange(12) // 3)])
        return core.sample(key, core.Model(), panel, jnp.array([0.3, 0.6]), replicates=4, draws=5, warmup=1)

    assert trace(chains, KEY, np.arange(12), np.ones((12, 3))).coefficients.shape == (4, 2, 5, 3)
    assert "sample_chain" in {each.__name__ for each in called}


@pytest.mark.parametrize("prior", [LASSO, PAPER])
def test_the_numpyro_model_has_its_annotated_shapes(called, prior):
    def at_ones(site):
        return jnp.ones(site["fn"].shape()) if site["type"] == "sample" else None

    def effects(model, panel):
        run = handlers.trace(handlers.substitute(core.numpyro_model, substitute_fn=at_ones))
        return run.get_trace(model, panel, 0.5)["effects_0"]["value"]

    assert trace(effects, core.Model(prior), with_smooth(make_panel("slopes", prior))).shape == (2, 8)


def test_a_gig_draw_has_the_broadcast_shape(called):
    assert trace(core.gig_half, KEY, np.ones((3, 1)), np.ones(4)).shape == (3, 4)
    assert trace(partial(core.gig_half, psi=2.0), KEY, np.ones(3)).shape == (3,)


def test_an_argument_that_would_broadcast_in_silence_is_caught(monkeypatch):
    def draw(weights):
        one = jnp.ones(())
        return sigma_scale.draw_scale(one, jnp.ones((3, 8)), weights, one, 1.0)

    assert trace(draw, np.ones((1, 8))).shape == ()
    enforce(monkeypatch, *STEPS)
    assert trace(draw, np.ones((3, 8))).shape == ()
    with pytest.raises(TypeCheckError, match="weights"):
        trace(draw, np.ones((1, 8)))


def test_a_wrong_result_inside_a_sweep_is_caught(called, monkeypatch):
    """sigma comes out with an axis of length one."""
    monkeypatch.setattr(sigma_scale, "jnp", SimpleNamespace(sum=partial(jnp.sum, keepdims=True)))
    with pytest.raises(TypeCheckError, match=r"return value of .*draw_scale"):
        trace(one_sweep, KEY, core.Model(), make_panel("none", NORMAL))


def test_a_record_whose_fields_disagree_is_caught(called):
    panel = make_panel("none", NORMAL)
    with pytest.raises(TypeCheckError, match=r"Panel\.offset"):
        trace(one_sweep, KEY, core.Model(), replace(panel, offset=panel.offset[:1]))
