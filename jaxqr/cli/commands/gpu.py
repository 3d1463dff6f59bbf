"""`jaxqr gpu`."""

import os
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

import click
import jax
import numpy as np
import pandas as pd

from jaxqr import simulate
from jaxqr.api.fitting import fit
from jaxqr.cli.console import tell
from jaxqr.errors import InputError, silenced

MODELS = {"paper's": False, "joint": True}
ROWS_A_SUBJECT = 5
LARGEST_SCORE = 5
"""In Monte Carlo errors. Of some sixty comparisons, none should pass it by chance."""


class Timed(NamedTuple):
    first: float
    """Seconds, with compiling."""
    again: float
    summary: pd.DataFrame


@click.command(short_help="Check a GPU's results against the CPU's, and time both.")
@click.option("--rows", type=click.IntRange(300), default=24_000, help="The size of the simulated table.")
@click.option("--on-cpu", is_flag=True, help="Without a GPU, check the CPU against itself.")
def gpu(rows: int, on_cpu: bool) -> None:
    """Fit both models to a simulated table, on JAX's default device and then on the CPU. It takes some minutes.

    The status is 1 if an estimate or a standard error differs by more than Monte Carlo error allows.

    \b
    Examples:
      jaxqr gpu
      jaxqr gpu --rows 200000
    """
    runs = []
    for is_reference in (False, True):
        # JAX chooses its device once in a process.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            runs.append(pool.submit(_fit_both, rows, is_reference, on_cpu).result())
    (device, found), (_, expected) = runs
    table = pd.DataFrame([{"model": name, **compare(found[name], expected[name])} for name in MODELS])
    click.echo(f"{device} beside the CPU, on {rows:,} rows, with JAX {jax.__version__}\n")
    click.echo(table.to_string(index=False, float_format="{:.2f}".format))
    if not (table["largest difference"] <= LARGEST_SCORE).all():
        raise click.ClickException(f"The results differ by over {LARGEST_SCORE} Monte Carlo errors. Use the CPU.")
    tell(f"The results agree: no difference is over {LARGEST_SCORE} Monte Carlo errors.")


def compare(found: Timed, expected: Timed) -> dict[str, float]:
    """The times, and the largest difference of an estimate or its standard error, in Monte Carlo errors."""
    one = found.summary
    other = expected.summary
    of_means = (one["mean"] - other["mean"]) / np.sqrt(one["sd"] ** 2 / one["ess"] + other["sd"] ** 2 / other["ess"])
    of_errors = np.log(one["sd"] / other["sd"]) / np.sqrt(1 / one["ess"] + 1 / other["ess"])
    return {
        "first s": found.first,
        "again s": found.again,
        "CPU first s": expected.first,
        "CPU again s": expected.again,
        "speedup": expected.again / found.again,
        "largest difference": np.abs([of_means, of_errors]).max(),
    }


def _fit_both(rows: int, is_reference: bool, on_cpu: bool) -> tuple[str, dict[str, Timed]]:
    """The two sides have different seeds, so that their Monte Carlo errors are independent."""
    os.environ["JAXQR_NO_CACHE"] = "1"
    if is_reference:
        jax.config.update("jax_platforms", "cpu")
    elif jax.default_backend() == "cpu" and not on_cpu:
        raise InputError("JAX sees no GPU. Install jaxqr's `cuda` extra, and check that JAX_PLATFORMS is not set.")
    device = jax.devices()[0].device_kind
    found = {}
    table = simulate.heteroskedastic(subjects=rows // ROWS_A_SUBJECT, rows=ROWS_A_SUBJECT)
    options: dict[str, Any] = {"method": "mcmc", "seed": int(is_reference), "progress": False}
    for name, joint in MODELS.items():
        tell(f"Fitting the {name} model twice on {device}.")
        times = [time.perf_counter()]
        with silenced():
            for _ in range(2):
                result = fit(table.formula, table.data, joint=joint, **options)
                times.append(time.perf_counter())
            # A loading's Monte Carlo error is up to four times what its ESS suggests.
            summary = result.summary().query("kind != 'loading'")
        first, again = np.diff(times)
        # At once, so that a run that is cut short has still said something.
        tell(f"That took {first:.1f} s, and then {again:.1f} s.")
        found[name] = Timed(first, again, summary)
    return device, found
