"""`jaxqr fit`."""

import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click
import pandas as pd

from jaxqr.api import fitting
from jaxqr.api.options import DECLARED
from jaxqr.cli import flags
from jaxqr.cli.cache import compilation_cache
from jaxqr.cli.console import advice_if_interrupted, tell
from jaxqr.cli.formats import show_summary
from jaxqr.cli.paths import check_outputs
from jaxqr.cli.reading import read_for_fit
from jaxqr.design.response.bounds import bound_columns
from jaxqr.errors import InputError
from jaxqr.mcmc.priors import PRIORS, Prior
from jaxqr.support.checks import choice

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".xlsx", ".html")


@click.command(short_help="Fit a model to a file, and print its summary.")
@click.argument("file", type=flags.PATH)
@click.option("--formula", required=True, help="In lme4's style, and in quotes.")
@click.option("--out", type=flags.PATH, metavar="FIT.nc", help="Save the fit, for summary, predict and report.")
@flags.summary
@flags.model
def fit(
    file: str,
    formula: str,
    out: str | None,
    form: str,
    level: float,
    interval: str,
    no_cache: bool,
    **options: Any,
) -> None:
    """Fit quantiles of a count or a measurement to the rows of FILE, and print the summary.

    FILE is CSV or other delimited text, Excel, Parquet, Stata, SPSS, SAS or R data, with a row for each observation.
    How it is written is detected; the flags from --encoding on settle what is ambiguous. For a table with a
    column for each visit, see --stack.

    \b
    Examples:
      jaxqr fit visits.csv --formula "count ~ treatment + (1 | subject)" --out fit.nc
      jaxqr fit visits.csv --formula "count ~ treatment + (1 | subject)" --joint --quantiles 0.5,0.95
      jaxqr fit labs.csv --formula "log10(load) ~ week + (1 | subject)" \\
          --response continuous --joint --bounds 50,none
      jaxqr fit visits.xlsx --formula "count ~ week + (1 + week | subject)" \\
          --quantiles 0.05:0.95:0.05 --exposure days --format csv > summary.csv
    """
    checkpoint = options["checkpoint"]
    check_outputs({"the data file": file}, {"--out": out, "--checkpoint": checkpoint})
    if out and Path(out).suffix.lower() in _TABLE_SUFFIXES:
        raise InputError(
            f"--out saves the whole fit as netCDF, so name it like fit.nc, not {out}. "
            "For the summary in a file, use --format csv > summary.csv."
        )
    data = read_model(file, [formula], options)

    with advice_if_interrupted(lambda: _how_to_resume(checkpoint)), compilation_cache(not no_cache):
        result = fitting.fit(formula, data, **options)

    if out:
        try:
            result.save(out)
        except (OSError, InputError) as error:
            # The disk filled or went away during the run. The summary is all that can still be kept.
            show_summary(result, form, level=level, interval=interval)
            reason = getattr(error, "strerror", None) or error
            raise OSError(f"The fit was not saved to {out}: {reason}") from error
        tell(f"Saved the fit to {out}.")
    show_summary(result, form, level=level, interval=interval)


def read_model(
    file: str, formulas: Sequence[str], options: dict[str, Any], further: Sequence[str | None] = ()
) -> pd.DataFrame:
    """Read the columns that the model needs, and leave `options` as the library takes them."""
    options["prior"] = _prior(options["prior"], dict(options.pop("hyperparameters")))
    others = [options[name] for name, each in DECLARED.items() if each.kind == "column"]
    others += [*options["cluster"], *bound_columns(options["bounds"]), *further]
    reader_options = flags.take_reader_options(options)
    return read_for_fit(file, formulas, others, reader_options, clusters=options["cluster"])


def _how_to_resume(checkpoint: str | None) -> str:
    is_saved = checkpoint and os.path.exists(os.path.expanduser(checkpoint))
    return f"Run the same command again to resume from {checkpoint}." if is_saved else ""


def _prior(name: str, hyperparameters: dict[str, Any]) -> Prior:
    for key in hyperparameters:
        choice(f"A --hyperparameter of the {name} prior", key, asdict(PRIORS[name]))
    return replace(PRIORS[name], **hyperparameters)
