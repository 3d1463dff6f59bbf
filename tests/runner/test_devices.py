"""Several CPU devices, and two processes on loopback, against the one-device posterior."""

import os
import re
import socket
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import generative
import jax
import joint_fits
import numpy as np
import pandas as pd
import pytest
from fits import DATA, FORMULA, assert_same_answers, posterior_table, z_scores

import jaxqr
from jaxqr.runner.devices import Placement

UNBALANCED = DATA.assign(subject=DATA["subject"].clip(8))[DATA.index % 7 > 0]


@cache
def reference():
    return jaxqr.fit(FORMULA, UNBALANCED)


def launch(folder, devices, *commands, joint=False):
    options = joint_fits.OPTIONS if joint else {"draws": 750, "warmup": 250}
    mesh, program = run_on(folder, devices, commands, joint_fits.DATA if joint else UNBALANCED, options)
    return jaxqr.load(folder / "0.nc"), mesh, program


def run_on(folder, devices, commands, data, options):
    data = data.copy()
    data.attrs = {"formula": FORMULA, "options": options}
    data.to_pickle(folder / "data.pickle")
    script = [sys.executable, Path(__file__).with_name("on_devices.py"), folder]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    children = [subprocess.Popen([*script, *each], env=environment) for each in commands]
    try:
        assert [each.wait(300) for each in children] == [0] * len(children)
    finally:
        for each in children:
            each.kill()
    return (folder / "0.txt").read_text().split("\n", 1)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return str(probe.getsockname()[1])


def assert_same_posterior(fit):
    assert z_scores(posterior_table(fit), posterior_table(reference())).max() < 4
    # A subject's effect or score that landed on another subject would destroy these.
    for question, column in (("subject_effects", "mean"), ("influence", "change")):
        assert np.corrcoef(*(getattr(each, question)()[column] for each in (fit, reference())))[0, 1] > 0.99


def assert_same_joint_fit(fit):
    assert joint_fits.monte_carlo_scores(fit, joint_fits.tilted()).max() < 4
    for question, column in (("subject_effects", "mean"), ("influence", "change")):
        assert np.corrcoef(*(getattr(each, question)()[column] for each in (fit, joint_fits.tilted())))[0, 1] > 0.98


def exchanges(program):
    """The kind of each exchange between devices, with the size of its largest array."""
    found = re.findall(r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute)(?:-start)?\(", program)
    size = lambda shape: np.prod([int(each) for each in shape.split(",") if each])  # noqa: E731
    return [(kind, max(map(size, re.findall(r"\[([\d,]*)\]", shapes)))) for shapes, kind in found]


def test_an_exchange_of_one_truth_value_is_seen():
    line = "%all-reduce.1 = pred[] all-reduce(%reduce.7), channel_id=1, to_apply=%or"
    assert exchanges(line) == [("all-reduce", 1)]


def test_the_strata_are_split_with_their_rows():
    panel = generative.make_panel("intercepts", generative.NORMAL, sections=2)
    panel = replace(panel, strata=np.random.default_rng(0).random((2, *panel.counts.shape), np.float32))
    placed = Placement((1, 1, 1)).put_panel(jax.tree.map(lambda each: each[None], panel))
    assert tuple(placed.counts.sharding.spec) == (None, None, "subjects")
    assert tuple(placed.strata.sharding.spec) == (None, None, None, "subjects")
    np.testing.assert_array_equal(placed.strata[0], panel.strata)


@pytest.mark.slow
def test_lanes_are_sharded_and_exchange_no_rows(tmp_path):
    fit, mesh, program = launch(tmp_path, 4, ["auto"])
    assert mesh == "(4, 1, 1)"
    assert not exchanges(program)
    assert_same_posterior(fit)


@pytest.mark.slow
def test_subjects_are_sharded_and_exchange_only_small_sums(tmp_path):
    fit, mesh, program = launch(tmp_path, 2, ["subjects"])
    assert mesh == "(1, 1, 2)"
    assert {kind for kind, _ in exchanges(program)} == {"all-reduce"}
    assert max(size for _, size in exchanges(program)) <= 24 * 3 * 3
    assert_same_posterior(fit)


@pytest.mark.slow
def test_two_processes_share_one_fit(tmp_path):
    port = free_port()
    fit, mesh, _ = launch(tmp_path, 1, ["auto", "0", port], ["auto", "1", port])
    assert mesh == "(2, 1, 1)"
    assert_same_answers(fit, jaxqr.load(tmp_path / "1.nc"))
    assert_same_posterior(fit)


@pytest.mark.slow
def test_joint_replicates_are_sharded_and_exchange_nothing(tmp_path):
    fit, mesh, program = launch(tmp_path, 2, ["lanes"], joint=True)
    assert mesh == "(2, 1, 1)"
    assert not exchanges(program)
    assert_same_joint_fit(fit)


@pytest.mark.slow
def test_joint_subjects_are_sharded_and_exchange_only_small_sums(tmp_path):
    fit, mesh, program = launch(tmp_path, 2, ["subjects"], joint=True)
    assert mesh == "(1, 1, 2)"
    assert_same_joint_fit(fit)
    assert {kind for kind, _ in exchanges(program)} == {"all-reduce"}, exchanges(program)
    replicates, parameters = 4, 25  # The largest sum is their information, which does not grow with the rows.
    assert max(size for _, size in exchanges(program)) <= replicates * parameters**2


THREE_BLOCKS = jaxqr.simulate.heteroskedastic(subjects=500, rows=5).data


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
def test_devices_and_processes_share_the_subjects_of_an_approximation(tmp_path, processes):
    port = free_port()
    commands = [["auto", "0", port], ["auto", "1", port]] if processes == 2 else [["auto"]]
    held, _ = run_on(tmp_path, 2 // processes, commands, THREE_BLOCKS, {"joint": True})
    assert held == ("[(0, 0), (0, 1)]" if processes == 2 else "[(0, 0), (0, 1), (1, 2)]")
    alone = jaxqr.fit(FORMULA, THREE_BLOCKS, joint=True, seed=1)
    for process in range(processes):
        pd.testing.assert_frame_equal(jaxqr.load(tmp_path / f"{process}.nc").summary(), alone.summary(), rtol=1e-4)


@pytest.mark.slow
def test_processes_that_would_approximate_different_tables_are_refused(tmp_path):
    port = free_port()
    message, _ = run_on(tmp_path, 1, [["auto", "0", port], ["fewer rows", "1", port]], THREE_BLOCKS, {"joint": True})
    assert "Every process must call fit with the same data" in message
