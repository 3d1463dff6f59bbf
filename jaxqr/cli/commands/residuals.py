"""`jaxqr residuals`."""

from typing import Any

import click
import pandas as pd

from jaxqr.api.fitting import load
from jaxqr.api.result import Fit, view_of
from jaxqr.cli import flags
from jaxqr.cli.commands.predict import note_unseen
from jaxqr.cli.formats import show_table
from jaxqr.cli.reading import read_beside, read_with_responses
from jaxqr.errors import InputError


@click.command(short_help="Give a joint fit's residuals, or test them for serial correlation.")
@flags.saved
@click.option("--new", type=flags.PATH, metavar="FILE", help="Instead, judge these further rows and their responses.")
@click.option("--given", type=flags.PATH, metavar="FILE", help="Earlier rows of the subjects in --new.")
@click.option("--time", metavar="COLUMN", help="Instead, test whether successive residuals of a subject correlate.")
@click.option("--data", type=flags.PATH, metavar="FILE", help="The fitted file, if the model does not read --time.")
@flags.mirror(Fit.residuals, "seed", int, "Of the random numbers that break ties.")
@click.option("--middle", is_flag=True, help="Give each tie its middle, and draw no random numbers.")
@flags.table_format
@flags.reader
def residuals(
    saved: str,
    new: str | None,
    given: str | None,
    middle: bool,
    time: str | None,
    data: str | None,
    seed: int,
    form: str,
    **reader_options: Any,
) -> None:
    """Give each fitted row's randomised quantile residual, with that row left out.

    \b
    Examples:
      jaxqr residuals fit.nc --format csv > residuals.csv
      jaxqr residuals fit.nc --new latest.csv --given history.csv
      jaxqr residuals fit.nc --time visit --data visits.csv
    """
    if data and not time:
        raise InputError("--data supplies the column of --time. Name that column too.")
    if time and (new or given or middle):
        raise InputError("--time tests the fitted rows. Leave out --new, --given and --middle.")
    fit = load(saved)
    design = view_of(fit).design
    if time is None:
        rows = None if new is None else read_with_responses(new, design, reader_options)
        history = None if given is None else read_with_responses(given, design, reader_options)
        found = fit.residuals(rows, given=history, seed=None if middle else seed)
        if rows is not None:
            note_unseen(design, rows, history, "They are judged against the population.")
        table = found.rename_axis([name or "row" for name in found.index.names]).reset_index()
        show_table(fit, "residuals", table, form, "Standard normal if the model is right")
        return
    column: str | pd.Series = time if data is None else read_beside(data, design, time, reader_options)
    table = fit.serial_correlation(column, seed=seed)
    show_table(fit, "test", table, form, "The correlation of successive residuals, beyond that of a subject's others")
