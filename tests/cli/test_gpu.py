"""The check of a GPU, with the CPU standing in for one."""

import jax
import numpy as np
import pytest
from fits import simulated

from jaxqr.cli.commands.gpu import LARGEST_SCORE, Timed, compare


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="There is a GPU.")
def test_without_a_gpu_it_says_how_to_get_one(run):
    assert "JAX sees no GPU" in run("gpu", status=2).stderr


@pytest.mark.parametrize(
    ("change", "agrees"),
    [
        ({}, True),
        ({"mean": lambda table: table["mean"] + table["sd"] / 2}, False),
        ({"sd": lambda table: 1.5 * table["sd"]}, False),
        ({"mean": lambda table: np.append(table["mean"][:-1], np.nan)}, False),
    ],
    ids=["another seed", "estimates", "errors", "not a number"],
)
def test_only_monte_carlo_error_passes(change, agrees):
    found = compare(Timed(3, 1, simulated(seed=1).summary().assign(**change)), Timed(5, 4, simulated().summary()))
    assert (found["largest difference"] <= LARGEST_SCORE) == agrees
    assert found["speedup"] == 4


def test_work_that_does_not_exist_is_refused_with_the_names(run):
    assert "fit_many, approximation" in run("gpu", "--only", "everything", status=2).stderr


@pytest.mark.slow
def test_the_cpu_agrees_with_itself(run, capfd):
    result = run("gpu", "--on-cpu", "--rows", "300", "--only", "paper's")
    table = [line.strip("| ").split(" | ")[:3] for line in result.stdout.splitlines()[4:]]
    assert table == [
        ["paper's", "1", "300"],
        ["99 quantiles, paper's", "1", "300"],
        ["fit_many, paper's", "2", "300"],
        ["large, paper's", "1", "12,500"],
    ]
    assert "The results agree" in result.stderr
    assert capfd.readouterr().err.count(" took ") == 8  # The fits run in processes of their own.
