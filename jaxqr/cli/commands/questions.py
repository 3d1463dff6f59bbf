"""`jaxqr pairwise`, `jaxqr residuals` and `jaxqr pool`: questions of saved fits."""

from typing import Any

import click
import pandas as pd

from jaxqr.analysis.inference.intervals import INTERVALS
from jaxqr.analysis.inference.pairwise import FAMILIES
from jaxqr.api import pooling
from jaxqr.api.fitting import load
from jaxqr.api.result import Fit, view_of
from jaxqr.cli import flags, values
from jaxqr.cli.formats import interval_caption, show_table
from jaxqr.cli.reading import read_beside
from jaxqr.errors import InputError

_saved = click.argument("saved", metavar="FIT.nc", type=flags.PATH)
_intervals = flags.together(
    flags.table_format, flags.level, flags.mirror(Fit.pairwise, "interval", INTERVALS, "The kind of standard error.")
)


@click.command(short_help="Compare every pair of a category's levels.")
@_saved
@click.argument("variable")
@click.option("--by", multiple=True, metavar="COLUMN", help="Compare within each value of this column. Repeatable.")
@click.option(
    "--at", multiple=True, type=values.setting, metavar="COLUMN=VALUES", help="The same, at values such as age=20,40."
)
@flags.mirror(Fit.pairwise, "family", FAMILIES, "What holds at once: all rows of a quantile, or one cell of --by.")
@_intervals
def pairwise(saved: str, variable: str, at: tuple[tuple[str, list[Any]], ...], form: str, **options: Any) -> None:
    """Give the difference between each two levels of VARIABLE, at each quantile, averaged over the fitted rows.

    \b
    Example:
      jaxqr pairwise fit.nc arm --by visit
    """
    table = (fit := load(saved)).pairwise(variable, at=dict(at), **options)
    show_table(fit, "pairs", table, form, interval_caption(table))


@click.command(short_help="Give a joint fit's residuals, or test them for serial correlation.")
@_saved
@click.option("--time", metavar="COLUMN", help="Instead, test whether successive residuals of a subject correlate.")
@click.option("--data", type=flags.PATH, metavar="FILE", help="The fitted file, if the model does not read --time.")
@flags.mirror(Fit.residuals, "seed", int, "Of the random numbers that break ties.")
@flags.table_format
@flags.reader
def residuals(saved: str, time: str | None, data: str | None, seed: int, form: str, **reader_options: Any) -> None:
    """Give each fitted row's randomised quantile residual, with that row left out.

    \b
    Examples:
      jaxqr residuals fit.nc --format csv > residuals.csv
      jaxqr residuals fit.nc --time visit --data visits.csv
    """
    if data and not time:
        raise InputError("--data supplies the column of --time. Name that column too.")
    fit = load(saved)
    if time is None:
        found = fit.residuals(seed=seed)
        table = found.rename_axis([name or "row" for name in found.index.names]).reset_index()
        show_table(fit, "residuals", table, form, "Standard normal if the model is right")
        return
    column: str | pd.Series = time if data is None else read_beside(data, view_of(fit).design, time, reader_options)
    table = fit.serial_correlation(column, seed=seed)
    show_table(fit, "test", table, form, "The correlation of successive residuals, beyond that of a subject's others")


@click.command(short_help="Combine fits to imputed tables by Rubin's rules.")
@click.argument("saved", metavar="FIT.nc...", nargs=-1, required=True, type=flags.PATH)
@_intervals
def pool(saved: tuple[str, ...], form: str, **options: Any) -> None:
    """Combine the fixed effects of one model, fitted to each of several imputations of a table.

    \b
    Example:
      jaxqr pool first.nc second.nc third.nc
    """
    table = pooling.pool(fits := [load(each) for each in saved], **options)
    show_table(fits[0], "pooled", table, form, f"{len(fits)} imputations; {interval_caption(table)}")
