"""The integral over a subject's effects, beside a plain grid on the sampler's own density."""

import jax
import numpy as np
import pytest
from lowered import for_cuda, precisions

from jaxqr import InputError, core
from jaxqr.models.joint.distribution import Shape
from jaxqr.models.joint.quadrature.guides import Guides, Moments
from jaxqr.models.joint.quadrature.rules import SIZES, Rule

pytestmark = pytest.mark.usefixtures("x64")
X = np.linspace(-1, 1, 5)
FIXED = np.column_stack([np.ones(5), X])
COUNTS = np.array([0, 3, 0, 9, 4])
SHAPE = Shape(np.array([[-1, 0.2], [0.2, 0], [-2, 0.3]]), np.full((2, 2), 0.1), np.linspace(-0.3, 0.3, 6))
MODEL = core.JointModel()


@pytest.mark.parametrize("size", [each for sizes in SIZES.values() for each in sizes], ids=str)
def test_a_rule_and_its_parts_give_a_normals_moments(size):
    effects = len(size.generator)
    shifts = np.random.default_rng(0).random((effects, 20))
    for parts in ([Rule.of(size)], Rule.of(size).parts(77)):
        nodes = [part.nodes(shifts) for part in parts]
        deviates = np.concatenate([own for own, _ in nodes], axis=-2)
        log_weights = np.concatenate([own for _, own in nodes], axis=-2)
        shares = np.exp(log_weights - np.sum(deviates**2, axis=0) / 2)
        np.testing.assert_allclose(shares.sum(axis=0), 1, atol=1e-3)
        np.testing.assert_allclose(np.sum(shares * deviates**2, axis=1), 1, atol=1e-2)


def test_a_guide_matched_to_a_normal_posterior_is_its_likelihood():
    root = np.array([[0.8, 0], [0.3, 0.5]])
    fixed = np.array([0.4, -1.0])
    curvature = np.array([[3.0, 1.0], [1.0, 2.0]])
    pull = np.array([1.0, -2.0])
    covariance = np.linalg.inv(np.eye(2) + root.T @ curvature @ root)
    mean = covariance @ root.T @ (pull - curvature @ fixed)
    # Under a blank guide, the deviates are the standardised effects.
    moments = Moments(mean[:, None], (covariance + np.outer(mean, mean))[..., None])
    matched = Guides(np.zeros((2, 2, 1)), np.zeros((2, 1))).matched(root, fixed[:, None], moments)
    np.testing.assert_allclose(matched.curvature[..., 0], curvature)
    np.testing.assert_allclose(matched.pull[:, 0], pull)


@pytest.mark.slow
@pytest.mark.parametrize("root", [[[0.7]], [[0.7, 0], [0.2, 0.4]]], ids=["an intercept", "a slope"])
def test_the_marginal_density_and_its_gradient_are_those_of_the_integral(root):
    roots = np.array(root), np.array([[0.3]])
    panel = core.make_panel(COUNTS, FIXED, [core.Group(np.zeros(5, int), FIXED[:, : len(root)])])
    parameters = core.JointParameters(np.array([1.0, 0.5]), SHAPE, (), roots)
    step = 0.125 * len(root)
    axes = np.meshgrid(*[np.arange(-4.5, 4.6, step)] * len(root), np.arange(-1.5, 1.6, 0.15))
    grid = np.reshape(axes, (len(axes), -1, 1)).swapaxes(0, 1)

    def on_the_grid(parameters):
        logs = jax.vmap(
            lambda at: core.joint_log_density(parameters._replace(effects=(at[:-1], at[-1:])), MODEL, panel)
        )
        return jax.nn.logsumexp(logs(grid)) + np.log(step ** len(root) * 0.15)

    def by_quadrature(parameters):
        return core.joint_marginal_log_density(parameters, MODEL, panel)

    found, expected = (jax.jit(jax.value_and_grad(each))(parameters) for each in (by_quadrature, on_the_grid))
    np.testing.assert_allclose(found[0], expected[0], atol=0.01)
    for one, other in zip(*(jax.tree.leaves(each[1]) for each in (found, expected)), strict=True):
        compared = np.tril if one.shape == (2, 2) else np.asarray  # A root has no entry above its diagonal.
        np.testing.assert_allclose(compared(one), compared(other), atol=0.05)


@pytest.mark.slow
def test_it_can_be_mapped_over_tables_in_single_precision_and_lowers_for_cuda():
    parameters = core.JointParameters(np.array([1.0, 0.5]), SHAPE, (), (np.array([[0.7]]), np.array([[0.3]])))

    def density(counts):
        panel = core.make_panel(counts, FIXED.astype(np.float32), [core.Group(np.array([0, 0, 1, 1, 1]))])
        return core.joint_marginal_log_density(parameters, MODEL, panel)

    tables = np.stack([COUNTS, COUNTS, 100 * COUNTS])
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = np.array(jax.jit(jax.vmap(density))(tables))
        assert precisions(for_cuda(jax.vmap(density), tables)) == {"HIGHEST"}
    assert found.dtype == np.float32
    assert found[0] == pytest.approx(found[1])
    assert found[0] > found[2] > -np.inf


def test_it_refuses_a_second_factor():
    panel = core.make_panel(COUNTS, FIXED, [core.Group(np.arange(5) % 2), core.Group(np.arange(5) // 2)])
    with pytest.raises(InputError, match="one grouping factor"):
        core.joint_marginal_log_density(None, MODEL, panel)
