"""A table that can hardly carry the model must not send a chain off to infinity."""

import jax
import numpy as np
import pytest

from experiments.sweep.models import draw_model
from jaxqr import core
from jaxqr.design import build_design
from jaxqr.preparation.panel import prepare_joint


@pytest.mark.slow
def test_four_subjects_and_an_arm_of_zeros_keep_every_chain_in_bounds():
    model = draw_model(115)
    design = build_design(model.formula, model.data)
    assert (len(design.groupings[0].levels), len(design.counts)) == (4, 16)
    with jax.enable_x64(True):
        panel, options = prepare_joint(design).panel, {"replicates": 100, "draws": 500, "warmup": 0}
        sample = jax.jit(lambda key: core.joint_sample(key, core.JointModel((0.97,)), panel, **options))
        draws = sample(jax.random.key(0, impl="philox2x32"))
    assert np.abs(draws.coefficients).max() < 1e4
