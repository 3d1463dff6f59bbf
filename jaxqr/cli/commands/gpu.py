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
from jaxqr.api.many import fit_many
from jaxqr.cli.console import tell
from jaxqr.errors import InputError, silenced
from jaxqr.linalg.xla import on_accelerator
from jaxqr.runner.limits import cores

USUAL_ROWS = 24_000
LARGEST_SCORE = 5
"""In Monte Carlo errors. Of some thousand comparisons, none should pass it by chance."""
PERCENTILES = [each / 100 for each in range(1, 100)]
SHORT = {"replicates": 4, "draws": 400, "warmup": 200}
APPROXIMATED = {"joint": True, "method": "laplace"}


class Work(NamedTuple):
    """One line of the table, at the usual size. `--rows` scales it."""

    options: dict[str, Any]
    rows: int = USUAL_ROWS
    tables: int = 1

    def scaled(self, factor: float) -> "Work":
        if self.tables > 1:
            return self._replace(tables=max(round(factor * self.tables), 2))
        return self._replace(rows=round(factor * self.rows))


WORKS = {
    "paper's": Work({}),
    "joint": Work({"joint": True, "method": "mcmc"}),
    "approximation": Work(APPROXIMATED),
    "99 quantiles, paper's": Work(SHORT | {"quantiles": PERCENTILES}),
    "99 quantiles, approximation": Work(APPROXIMATED | {"quantiles": PERCENTILES}),
    "fit_many, paper's": Work(SHORT, rows=300, tables=100),
    "fit_many, joint": Work(SHORT | {"joint": True}, rows=300, tables=100),
    "fit_many, approximation": Work(APPROXIMATED, rows=300, tables=100),
    "large, paper's": Work(SHORT | {"replicates": 2, "quantiles": 0.5}, rows=10**6),
    "large, approximation": Work(APPROXIMATED, rows=10**6),
}


class Timed(NamedTuple):
    first: float
    """Seconds, with compiling."""
    again: float
    summary: pd.DataFrame


@click.command(short_help="Check a GPU's results against the CPU's, and time both.")
@click.option(
    "--rows", type=click.IntRange(300), default=USUAL_ROWS, help="Of the usual table. All work scales with it."
)
@click.option("--only", metavar="WORDS", default="", help="Run only the work whose name holds these words.")
@click.option("--on-cpu", is_flag=True, help="Without a GPU, check the CPU against itself.")
def gpu(rows: int, only: str, on_cpu: bool) -> None:
    """Fit simulated tables on JAX's default device and then on the CPU, and print the times as a Markdown table.

    The work is each model and the approximation, 99 quantiles, fit_many, and a large table of a million rows. On few
    cores it takes a quarter of an hour. The status is 1 if an estimate or a standard error differs by more than Monte
    Carlo error allows.

    \b
    Examples:
      jaxqr gpu
      jaxqr gpu --only "99 quantiles" --rows 200000
    """
    works = {name: work.scaled(rows / USUAL_ROWS) for name, work in WORKS.items() if only in name}
    if not works:
        raise InputError(f"No work has {only!r} in its name. There are: {'; '.join(WORKS)}.")
    device, found = _in_a_new_process(works, is_reference=False, on_cpu=on_cpu)
    _, expected = _in_a_new_process(works, is_reference=True, on_cpu=on_cpu)
    lines: list[dict[str, Any]] = [
        {"work": name, "tables": work.tables, "rows": work.rows, **compare(found[name], expected[name])}
        for name, work in works.items()
    ]
    click.echo(f"{device} beside {cores()} CPU cores, with JAX {jax.__version__}\n")
    click.echo(_as_markdown(lines))
    if wrong := [line["work"] for line in lines if not line["largest difference"] <= LARGEST_SCORE]:
        raise click.ClickException(
            f"The results differ by over {LARGEST_SCORE} Monte Carlo errors: {'; '.join(wrong)}. Use the CPU."
        )
    tell(f"The results agree: no difference is over {LARGEST_SCORE} Monte Carlo errors.")


def compare(found: Timed, expected: Timed) -> dict[str, float]:
    """The times, and the largest difference of an estimate or its standard error, in Monte Carlo errors."""
    one = found.summary
    other = expected.summary
    of_means = (one["mean"] - other["mean"]) / np.sqrt(one["sd"] ** 2 / one["ess"] + other["sd"] ** 2 / other["ess"])
    # Between seeds, a sandwich's standard error varies up to twice as much as the ESS of its estimate suggests.
    of_errors = np.log(one["sd"] / other["sd"]) / (2 * np.sqrt(1 / one["ess"] + 1 / other["ess"]))
    return {
        "first s": found.first,
        "again s": found.again,
        "CPU first s": expected.first,
        "CPU again s": expected.again,
        "speedup": expected.again / found.again,
        "largest difference": np.abs([of_means, of_errors]).max(),
    }


def _as_markdown(lines: list[dict[str, Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.2f}"
        return f"{value:,}" if isinstance(value, int) else value

    headings = list(lines[0])
    rows = [headings, ["---"] * len(headings), *(map(cell, line.values()) for line in lines)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _in_a_new_process(works: dict[str, Work], *, is_reference: bool, on_cpu: bool) -> tuple[str, dict[str, Timed]]:
    """JAX chooses its device once in a process."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_time_all, works, is_reference, on_cpu).result()


def _time_all(works: dict[str, Work], is_reference: bool, on_cpu: bool) -> tuple[str, dict[str, Timed]]:
    """The device's name, and what each work gave there."""
    os.environ["JAXQR_NO_CACHE"] = "1"
    if is_reference:
        jax.config.update("jax_platforms", "cpu")
    elif not on_accelerator() and not on_cpu:
        raise InputError("JAX sees no GPU. Install jaxqr's `cuda` extra, and check that JAX_PLATFORMS is not set.")
    device = jax.devices()[0].device_kind
    found = {}
    for name, work in works.items():
        timed = found[name] = _time(work)
        # At once, so that a run that is cut short has still said something.
        tell(f"On {device}, {name} took {timed.first:.1f} s, and then {timed.again:.1f} s.")
    return device, found


def _time(work: Work) -> Timed:
    """The fits alone are timed. Their summaries are worked out on the host, whatever the device."""
    tables = [simulate.heteroskedastic(subjects=work.rows // 5, rows=5, seed=seed).data for seed in range(work.tables)]
    seconds = []
    with silenced():
        for _ in range(2):
            began = time.perf_counter()
            fits = fit_many(simulate.FORMULA, tables, progress=False, **work.options)
            seconds.append(time.perf_counter() - began)
        summaries = pd.concat([each.summary() for each in fits], ignore_index=True)
    first, again = seconds
    # A loading's Monte Carlo error is up to four times what its ESS suggests.
    return Timed(first, again, summaries.query("kind != 'loading'"))
