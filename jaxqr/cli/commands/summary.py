"""`jaxqr summary`."""

from typing import Any

import click

from jaxqr.analysis.effect_tables import interval_caption
from jaxqr.analysis.inference.anova import anova_cells
from jaxqr.api.fitting import load
from jaxqr.api.result import Fit
from jaxqr.cli import flags
from jaxqr.cli.formats import show_summary, show_table
from jaxqr.errors import InputError


@click.command(short_help="Print the summary of a saved fit, or tests of its terms.")
@flags.saved
@flags.summary
@click.option(
    "--simultaneous", is_flag=True, help="Widen each coefficient's intervals to hold at all quantiles at once."
)
@click.option(
    "--anova", is_flag=True, help="Instead, test whether each term is zero, or constant across the quantiles."
)
@click.option("--smooths", is_flag=True, help="Instead, give each smooth's curve at 100 points, with its band.")
def summary(saved: str, form: str, anova: bool, smooths: bool, **options: Any) -> None:
    """Print the summary of a fit that `jaxqr fit --out` saved.

    \b
    Examples:
      jaxqr summary fit.nc
      jaxqr summary fit.nc --level 0.9 --interval posterior --format json
      jaxqr summary fit.nc --anova
    """
    for_intervals = [name for name, value in options.items() if value != flags.default_of(Fit.summary, name)]
    if smooths:
        for_intervals.append("smooths")
    if anova and for_intervals:
        raise InputError(f"--anova gives tests, and --{for_intervals[0]} is for intervals. Leave one of them out.")
    if smooths and options.pop("simultaneous"):
        raise InputError("--simultaneous is for coefficients, and not for --smooths. Leave one of them out.")
    fit = load(saved)
    if anova:
        table = fit.anova()
        shown = anova_cells(table) if form == "table" else table
        show_table(fit, "anova", shown, form, f"Wald tests; covariance: {table.attrs['interval']}")
    elif smooths:
        table = fit.smooths(**options)
        show_table(fit, "smooths", table, form, interval_caption(table))
    else:
        show_summary(fit, form, **options)
