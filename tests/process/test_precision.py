"""No product is left to a GPU's default of TF32. The tests that lower the runner's programs check those likewise."""

from functools import partial
from types import SimpleNamespace

import generative
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fits import DATA, FORMULA, simulated
from lowered import for_cuda, precisions
from numpyro import handlers
from numpyro.infer import init_to_uniform
from numpyro.infer.util import log_density

import jaxqr
from jaxqr import core
from jaxqr.runner import calls, compiling

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
SQUARE = np.eye(3, dtype=np.float32)


def test_the_callers_own_products_stay_as_they_were_and_are_seen():
    def theirs(values):
        return core.gig_half(jax.random.key(0), values, 1.0) @ values

    assert precisions(for_cuda(theirs, SQUARE)) == {"DEFAULT"}
    assert precisions(for_cuda(jnp.convolve, SQUARE[0], SQUARE[1])) == {"DEFAULT"}


def step(key, model, panel):
    return core.step(key, core.start(key, model, panel, 0.5), model, panel, 0.5)


def gradient(key, model, panel):
    return jax.grad(core.log_density)(core.start(key, model, panel, 0.5), model, panel, 0.5)


def numpyro_gradient(key, model, panel):
    def density(coefficients):
        filled = handlers.substitute(handlers.seed(core.numpyro_model, key), substitute_fn=init_to_uniform)
        return log_density(filled, (model, panel, 0.5), {}, {"coefficients": coefficients})[0]

    return jax.grad(density)(jnp.zeros(panel.terms))


def chains(key, model, panel):
    return core.sample(key, model, panel, (0.4, 0.6), replicates=2, draws=2, warmup=1)


def joint_chains(key, _, panel):
    return core.joint_sample(key, core.JointModel(), panel, replicates=2, draws=2, warmup=1)


@pytest.mark.parametrize(
    "function",
    [
        gradient,
        *(pytest.param(each, marks=pytest.mark.slow) for each in (step, numpyro_gradient, chains, joint_chains)),
    ],
)
def test_the_core_under_a_callers_jit_and_grad(function):
    with jax.enable_x64(False), jax.default_matmul_precision("tensorfloat32"):
        panel = generative.make_panel("slopes", generative.NORMAL)
        exported = for_cuda(lambda key: function(key, core.Model(), panel), jax.random.key(0))
    assert precisions(exported) == {"HIGHEST"}


class Lowered(Exception):
    """Ends a call at its first program, which then need not compile."""


def lower_instead(function, *arguments):
    raise Lowered(precisions(for_cuda(function, *arguments)))


USES = {
    "poisson_mixed": lambda fit: jaxqr.poisson_mixed(FORMULA, DATA),
    "sensitivity": lambda fit: fit.sensitivity(),
    "any function": lambda fit: calls.call(jnp.matmul, SQUARE, SQUARE),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_the_programs_outside_the_sampler(monkeypatch, use):
    fit = simulated()
    monkeypatch.setattr(compiling, "_slot", lambda key: [])
    monkeypatch.setattr(
        compiling, "jitted", lambda function, _: SimpleNamespace(lower=partial(lower_instead, function))
    )
    with pytest.raises(Lowered) as found:
        use(fit)
    assert found.value.args == ({"HIGHEST"},)
