"""The joint model's public core, under a caller's transformations."""

from functools import partial

import generative
import jax
import numpy as np
import pytest
from lowered import precisions

from jaxqr import InputError, core
from jaxqr.models.joint.chain import WINDOW
from jaxqr.models.joint.fitting.sampler import JointSampler
from jaxqr.runner.lanes import Lanes, advance, begin
from jaxqr.runner.sampler import Schedule

KEY = jax.random.key(0)
SAMPLE = partial(core.joint_sample, replicates=2, draws=150, warmup=100)


@pytest.mark.slow
def test_a_caller_can_jit_and_vmap_over_data_in_single_precision_and_strict_promotion():
    random = np.random.default_rng(0)
    codes = np.repeat(np.arange(30), 4)
    fixed = np.stack([np.ones((3, 120)), random.normal(size=(3, 120))], axis=-1).astype(np.float32)
    counts = random.poisson(np.exp(4 + fixed[..., 1] * [[0.5], [-0.5], [0]] + random.normal(0, 0.3, 30)[codes]))
    fixed[2] = fixed[2, :, ::-1]

    @jax.jit
    @jax.vmap
    def fit(key, counts, fixed):
        panel = core.make_panel(counts, fixed, [core.Group(codes)])
        return core.joint_estimate(key, core.JointModel((0.4, 0.6)), panel, **SAMPLE.keywords)

    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        draws, settled = jax.device_get(fit(jax.random.split(KEY, 3), counts, fixed))
    assert settled.shape == (3, 2)
    assert settled[:2].all()
    assert draws.coefficients.shape == (3, 2, 150, 2, 2)
    assert {each.dtype for each in jax.tree.leaves(draws)} == {np.dtype(np.float32)}
    slopes = draws.coefficients[:2, ..., 1].reshape(2, -1)
    assert (np.abs(slopes.mean(axis=1) - [0.5, -0.5]) < 4 * slopes.std(axis=1)).all()
    assert (slopes.std(axis=1) < 0.05).all()
    # The third data set's intercept comes second, which a traced panel cannot refuse.
    assert np.isnan(draws.coefficients[2]).all()


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_steps_are_pure_and_their_curves_average_to_the_estimate():
    random = np.random.default_rng(0)
    codes = np.repeat(np.arange(30), 4)
    fixed = np.column_stack([np.ones(120), random.normal(size=120)])
    counts = random.poisson(np.exp(4 + 0.5 * fixed[:, 1] + random.normal(0, 0.3, 30)[codes]))
    panel = core.make_panel(counts, fixed, [core.Group(codes)])
    model = core.JointModel((0.6,))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        step = jax.jit(core.joint_step)
        states = [jax.jit(core.joint_start)(KEY, model, panel)]
        for key in jax.random.split(KEY, 400):
            states.append(step(key, core.JointState(*states[-1]), model, panel))
        assert (step(key, states[-2], model, panel).curves == states[-1].curves).all()
        assert np.isfinite(jax.jit(core.joint_log_density)(states[-1].parameters, model, panel))
    assert states[-1].step_sizes == states[200].step_sizes != states[100].step_sizes
    curves = np.mean([each.curves for each in states[200:]], axis=0)
    assert curves.shape == (8, 3)
    assert states[-1].settled.shape == (8,)
    assert states[-1].settled.all()
    # The grid's levels rise, and 0.6 lies among them. A slope's standard error is near 0.02.
    assert (np.diff(curves[[0, 1, 2, 3, 7, 4, 5, 6], 0]) > 0).all()
    assert curves[-1, 1] == pytest.approx(0.5, abs=0.07)


@pytest.mark.parametrize("structure", ["none", "intercepts"])
@pytest.mark.parametrize("columns", [[1, 0, 2], [2, 0, 1], [1, 2]])
def test_a_first_column_that_is_not_the_intercept_is_refused(structure, columns):
    fixed, groups, _ = generative.layout(structure)
    model = core.JointModel()
    panel = core.make_panel(np.ones(len(fixed)), fixed[:, columns], groups)
    for call in (core.joint_start, SAMPLE, lambda key, *rest: core.joint_step(key, None, *rest)):
        for transform in (lambda function: function, jax.jit):
            with pytest.raises(InputError, match="intercept as the panel's first column"):
                transform(lambda key, call=call: call(key, model, panel))(KEY)


STRUCTURES = ["none", "intercepts", "correlated", "independent", "slope alone", "nested", "crossed"]


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("structure", STRUCTURES)
def test_every_structure_lowers_for_cuda_with_no_call_to_the_host(structure):
    dtype = np.float32 if STRUCTURES.index(structure) % 2 else np.float64
    model = core.JointModel((0.6,))
    panel = generative.make_panel(structure, generative.NORMAL)
    stacked = jax.tree.map(lambda each: (each.astype(dtype) if each.dtype.kind == "f" else each)[None], panel)
    lanes = Lanes(stacked, np.zeros((1, 2), np.uint32), None)

    def run(lanes):
        counted = np.ones(WINDOW, dtype)
        schedule = Schedule(np.int32(0), np.int32(0), counted)
        return advance(JointSampler(model), lanes, begin(JointSampler(model), lanes), schedule).trace.coefficients

    exported = jax.export.export(jax.jit(run), platforms=["cuda"])(lanes)
    assert exported.platforms == ("cuda",)
    assert exported.out_avals[0].dtype == dtype
    assert not any(word in exported.mlir_module() for word in ("callback", "lapack_", "infeed", "outfeed"))
    assert precisions(exported) == {"HIGHEST"}
