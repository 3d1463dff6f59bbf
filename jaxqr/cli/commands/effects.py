"""`jaxqr population`, `marginal`, `pairwise` and `wald`: the effects in a saved fit."""

from typing import Any

import click

from jaxqr.analysis.effect_tables import interval_caption
from jaxqr.analysis.inference.comparing import SIGNS
from jaxqr.analysis.inference.pairwise import FAMILIES
from jaxqr.api.fitting import load
from jaxqr.api.result import OWN_SCALE, Fit
from jaxqr.api.scales import OBSERVABLE_MEASUREMENT_SCALES
from jaxqr.cli import flags, values
from jaxqr.cli.formats import show_table


def _settings(name: str, explanation: str) -> flags.Decorator:
    """A repeatable flag COLUMN=VALUES, which the command receives as one dict of lists, or as None."""

    def merged(_: click.Context, __: click.Parameter, given: tuple[tuple[str, list[Any]], ...]) -> Any:
        found: dict[str, list[Any]] = {}
        for column, listed in given:
            found.setdefault(column, []).extend(listed)
        return found or None

    return click.option(
        name,
        multiple=True,
        type=values.setting,
        callback=merged,
        metavar="COLUMN=VALUES",
        help=f"{explanation} Repeatable.",
    )


_over = _settings("--over", "Average over only the rows with these values, such as arm=drug.")
_comparing = flags.together(
    flags.mirror(Fit.pairwise, "compare", SIGNS, "How to compare two levels."),
    click.option(
        "--scale",
        type=click.Choice(OBSERVABLE_MEASUREMENT_SCALES),
        callback=lambda _, __, scale: scale or OWN_SCALE,
        help="For a measurement: as on the left of the formula, or with a transformation there undone, as for ratios.",
    ),
)


@click.command(short_help="Give each arm's quantiles in the population, and their differences.")
@flags.saved
@click.argument("variable")
@_settings("--at", "Give every subject these values, such as visit=4.")
@click.option("--quantiles", type=values.quantiles, help="Any quantile levels.  [default: the fitted ones]")
@click.option("--above", type=values.measurements, metavar="VALUES", help="Instead, the chance of exceeding these.")
@_comparing
@_over
@click.option("--simultaneous", is_flag=True, help="Widen each contrast's intervals to hold at all quantiles at once.")
@flags.table_format
@flags.level
def population(saved: str, variable: str, form: str, **options: Any) -> None:
    """Give a joint fit's quantiles as if everyone had been at each level of VARIABLE, and compare each pair.

    \b
    Examples:
      jaxqr population fit.nc arm --at visit=4
      jaxqr population fit.nc arm --at visit=4 --above 10 --compare ratio
    """
    fit = load(saved)
    table = fit.population_effects(variable, **options)
    show_table(fit, "effects", table, form, interval_caption(table))


@click.command(short_help="Give each variable's average effect on the quantiles.")
@flags.saved
@click.argument("variables", nargs=-1)
@_settings("--at", "Give every row these values first, such as age=20,40.")
@_over
@flags.intervals
def marginal(saved: str, variables: tuple[str, ...], form: str, **options: Any) -> None:
    """Give the effect of each of VARIABLES, or of all, in the units of the response and averaged over the fitted rows.

    \b
    Example:
      jaxqr marginal fit.nc dose --over arm=drug
    """
    fit = load(saved)
    table = fit.marginal_effects(variables or None, **options)
    show_table(fit, "effects", table, form, interval_caption(table))


@click.command(short_help="Compare every pair of a category's levels.")
@flags.saved
@click.argument("variable")
@click.option("--by", multiple=True, metavar="COLUMN", help="Compare within each value of this column. Repeatable.")
@_settings("--at", "The same, at values such as age=20,40.")
@flags.mirror(Fit.pairwise, "family", FAMILIES, "What holds at once: all rows of a quantile, or one cell of --by.")
@_comparing
@flags.intervals
def pairwise(saved: str, variable: str, form: str, **options: Any) -> None:
    """Give the difference between each two levels of VARIABLE, at each quantile, averaged over the fitted rows.

    \b
    Example:
      jaxqr pairwise fit.nc arm --by visit
    """
    fit = load(saved)
    table = fit.pairwise(variable, **options)
    show_table(fit, "pairs", table, form, interval_caption(table))


@click.command(short_help="Test several coefficients or contrasts at once.")
@flags.saved
@click.argument("terms", nargs=-1)
@click.option("--equal", nargs=2, multiple=True, metavar="TERM TERM", help="Also that these two are equal. Repeatable.")
@flags.table_format
@flags.interval
def wald(saved: str, terms: tuple[str, ...], equal: tuple[tuple[str, str], ...], form: str, interval: str) -> None:
    """Test at each quantile that the coefficients of TERMS are all zero. Spell them as `jaxqr summary` does.

    \b
    Example:
      jaxqr wald fit.nc "arm[T.low]" "arm[T.high]"
    """
    fit = load(saved)
    differences = [{first: 1, second: -1} for first, second in equal if first != second]
    table = fit.wald_test([*terms, *differences], interval=interval)
    show_table(fit, "test", table, form, f"Wald tests; covariance: {table.attrs['interval']}")
