"""The public core, under a caller's transformations."""

from functools import partial
from itertools import product

import generative
import jax
import numpy as np
import pytest
from lowered import precisions

from jaxqr import InputError, core
from jaxqr.mcmc.priors import PRIORS
from jaxqr.models.separate.fitting.sampler import SeparateSampler
from jaxqr.models.separate.smoothing import SMOOTHINGS
from jaxqr.runner.lanes import Lanes, advance, begin
from jaxqr.runner.sampler import Schedule


@pytest.mark.slow
def test_a_caller_can_jit_and_vmap_over_data_in_single_precision():
    random = np.random.default_rng(0)
    codes = np.repeat(np.arange(30), 4)
    fixed = np.stack([np.ones((2, 120)), random.normal(size=(2, 120))], axis=-1).astype(np.float32)
    counts = random.poisson(np.exp(4 + fixed[..., 1] * [[0.5], [-0.5]]))

    @jax.jit
    @jax.vmap
    def fit(key, counts, fixed):
        panel = core.make_panel(counts, fixed, [core.Group(codes)], unpenalised=[0])
        return core.sample(key, core.Model(), panel, (0.4, 0.6), replicates=3, draws=150, warmup=100).coefficients

    with jax.enable_x64(False):
        draws = np.asarray(fit(jax.random.split(jax.random.key(0)), counts, fixed))
    assert (draws.shape, draws.dtype) == ((2, 3, 2, 150, 2), np.float32)
    slopes = draws[..., 1].reshape(2, -1)
    assert (np.abs(slopes.mean(axis=1) - [0.5, -0.5]) < 4 * slopes.std(axis=1)).all()


def test_a_step_is_pure_and_starts_are_dispersed():
    model = core.Model()
    panel = generative.make_panel("intercepts", generative.NORMAL).with_counts(np.arange(24))
    keys = jax.random.split(jax.random.key(0, impl="philox2x32"), 50)
    starts = jax.jit(jax.vmap(lambda key: core.start(key, model, panel, 0.5)))(keys)
    assert starts.coefficients.std(axis=0).min() > 0.15
    step = jax.jit(jax.vmap(lambda key, state: core.step(key, state, model, panel, 0.5)))
    moved = step(keys, starts)
    # A GPU may add up in any order, so the last digits can differ.
    np.testing.assert_allclose(moved.coefficients, step(keys, starts).coefficients, rtol=1e-5, atol=1e-6)
    assert (moved.coefficients != starts.coefficients).all()


@pytest.mark.parametrize("sections", [1, 3])
def test_no_column_need_vary_within_subjects_that_span_tiles(sections):
    codes = np.repeat(np.arange(40), np.append(np.arange(39) % 3 + 1, 30))
    fixed = np.column_stack([np.ones(len(codes)), codes % 2])
    panel = core.make_panel(np.ones(len(codes)), fixed, [core.Group(codes)], sections=sections)
    assert not len(panel.within.values) and panel.factors[0].bundle_codes is not None
    sample = partial(core.sample, replicates=2, draws=3, warmup=1)
    states = jax.eval_shape(sample, jax.random.key(0), core.Model(), panel, np.array([0.5]))
    assert states.coefficients.shape == (2, 1, 3, 2)


VARIANTS = list(product(["blocked", "paper"], SMOOTHINGS, PRIORS))
STRUCTURES = ["intercepts", "none", "slopes", "intercepts", "crossed", "independent", "nested"]


@pytest.mark.slow
@pytest.mark.parametrize("index", range(len(VARIANTS)), ids=["-".join(each) for each in VARIANTS])
def test_every_variant_lowers_for_cuda_with_no_call_to_the_host(index):
    sampler, smoothing, prior = VARIANTS[index]
    dtype = np.float32 if index % 2 else np.float64
    model = core.Model(PRIORS[prior], SMOOTHINGS[smoothing], sampler, collapsed=index % 4 < 2)
    panel = generative.make_panel(STRUCTURES[index % len(STRUCTURES)], model.prior)
    stacked = jax.tree.map(lambda each: (each.astype(dtype) if each.dtype.kind == "f" else each)[None], panel)
    lanes = Lanes(stacked, np.zeros((1, 2), np.uint32), np.array([0.25, 0.5], dtype))

    def run(lanes):
        schedule = Schedule(np.int32(0), np.int32(0), np.ones(250, dtype))
        return advance(SeparateSampler(model), lanes, begin(SeparateSampler(model), lanes), schedule).trace.coefficients

    exported = jax.export.export(jax.jit(run), platforms=["cuda"])(lanes)
    assert exported.platforms == ("cuda",)
    assert exported.out_avals[0].dtype == dtype
    assert not any(word in exported.mlir_module() for word in ("callback", "lapack_", "infeed", "outfeed"))
    assert precisions(exported) == {"HIGHEST"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(3), np.ones(3)), "fixed must have shape"),
        ((np.ones(4), np.ones((3, 1))), "counts has shape"),
        ((np.ones(3), np.ones((3, 1)), [core.Group(np.array([0, -1, 1]))]), "codes must be"),
        ((np.ones(3), np.ones((3, 1)), [core.Group(np.arange(3), np.ones((3, 2)), (1,))]), "match its blocks"),
        ((np.ones(3), np.ones((3, 1)), [core.Group(np.arange(3), np.ones((3, 0)))]), "at least one effect"),
        ((np.ones(3), np.ones((3, 1)), [core.Group(np.arange(3), np.ones((3, 1)), (1, 0))]), "at least one effect"),
    ],
)
def test_arrays_of_the_wrong_shape_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        core.make_panel(*arguments)
