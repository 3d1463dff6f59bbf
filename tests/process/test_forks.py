"""A forked worker either works or says to use spawn. It never hangs."""

import os
import subprocess
import sys

import pytest
from fits import simulated

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork here.")]

POOL = """
import multiprocessing

def work(call):
    import jaxqr, numpy as np
    from jaxqr import core, simulate
    formula, data = simulate.location_shift().formula, simulate.location_shift().data
    eval(call)

def outcomes(*calls):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        for call in calls:
            try:
                pool.apply_async(work, [call]).get(120)
                print("worked")
            except ValueError as error:
                print(type(error).__name__, "spawn" in str(error))
"""
FIT = "jaxqr.fit(formula, data)"
USES_JAX = [
    FIT,
    "jaxqr.fit_many(formula, [data])",
    "jaxqr.cross_validate(formula, data)",
    "jaxqr.poisson_mixed(formula, data)",
    "jaxqr.load('fit.nc').criteria()",
    "jaxqr.load('fit.nc').sensitivity()",
    "jaxqr.load('fit.nc').predict(data.assign(subject=-1), unseen='population')",
    "jaxqr.load('fit.nc').report('fit.html')",
    "core.make_panel(np.ones(3), np.ones((3, 1)))",
    "core.gig_half(None, 1.0, 1.0)",
]
REFUSED = "InputError True"


def outcomes(folder, first, *calls):
    code = f"{POOL}\n{first}\noutcomes(*{calls!r})"
    result = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    return result.stdout.splitlines()


def test_after_a_fit_all_that_needs_jax_is_refused_and_the_rest_works(tmp_path):
    simulated().save(tmp_path / "fit.nc")
    # The advice must still be open to the parent, whose fit must not have fixed the start method.
    first = f"work({FIT!r}); multiprocessing.set_start_method('spawn')"
    found = outcomes(tmp_path, first, *USES_JAX, "jaxqr.load('fit.nc').summary()")
    assert found == [REFUSED] * len(USES_JAX) + ["worked"]


@pytest.mark.parametrize("imports", ["jax, jaxqr", "jax"])
def test_the_users_own_jax_counts_even_if_only_the_worker_imports_jaxqr(tmp_path, imports):
    assert outcomes(tmp_path, f"import {imports}; jax.devices()", FIT) == [REFUSED]


def test_a_fork_before_jax_has_started_works(tmp_path):
    first = "import jaxqr; jaxqr.fit, jaxqr.core, jaxqr.poisson_mixed, jaxqr.cross_validate"
    assert outcomes(tmp_path, first, FIT) == ["worked"]


def test_a_worker_may_start_jax_itself_before_it_imports_jaxqr(tmp_path):
    first = "work = lambda call: exec(call, {}); work.__qualname__ = 'work'"
    call = "import jax; jax.devices(); from jaxqr import core; core.gig_half(jax.random.key(0), 1.0, 1.0)"
    assert outcomes(tmp_path, first, call) == ["worked"]
