"""`jaxqr pool` and `jaxqr plot`, which take the tables that other commands have written."""

from pathlib import Path
from typing import Any

import click

from jaxqr.analysis.effect_tables import interval_caption
from jaxqr.api import pooling
from jaxqr.api.fitting import load
from jaxqr.cli import flags, values
from jaxqr.cli.console import tell
from jaxqr.cli.formats import read_answer, show_answer, show_table
from jaxqr.cli.paths import check_outputs
from jaxqr.errors import InputError
from jaxqr.support.files import atomic_write

TABLE_ENDINGS = (".json", ".csv")
PICTURE_ENDINGS = (".png", ".pdf", ".svg")


@click.command(short_help="Combine the analyses of imputed tables by Rubin's rules.")
@click.argument("saved", metavar="FILE...", nargs=-1, required=True, type=flags.PATH)
@flags.intervals
def pool(saved: tuple[str, ...], form: str, **options: Any) -> None:
    """Combine one analysis of several imputations: saved fits, or tables of effects that end in .json or .csv.

    Prefer JSON, which also says what a table's intervals are.

    \b
    Examples:
      jaxqr pool first.nc second.nc third.nc
      jaxqr pool first.json second.json third.json
    """
    is_table = [Path(path).suffix.lower() in TABLE_ENDINGS for path in saved]
    are_tables = all(is_table)
    if any(is_table) and not are_tables:
        raise InputError("Give either saved fits or tables of their effects, and not some of each.")
    analyses = [read_answer(path) if are_tables else load(path) for path in saved]
    table = pooling.pool(analyses, **options)
    caption = f"{len(saved)} imputations; {interval_caption(table)}"
    if are_tables:
        show_answer({}, "pooled", table, form, caption)
    else:
        show_table(analyses[0], "pooled", table, form, caption)


@click.command(short_help="Draw a table of effects with its intervals.")
@click.argument("table", type=flags.PATH)
@click.option("--against", metavar="COLUMN", help="The horizontal axis.  [default: a visit, or else the quantile]")
@click.option("--reference", metavar="VALUE", help="A place on that axis to mark.")
@click.option("--out", type=flags.PATH, required=True, metavar="PICTURE", help="It ends in .png, .pdf or .svg.")
def plot(table: str, against: str | None, reference: str | None, out: str) -> None:
    """Draw the TABLE that another command wrote with --format json or --format csv.

    \b
    Example:
      jaxqr plot effects.json --out effects.png
    """
    from jaxqr import plots  # Matplotlib is slow to import, and the other commands can do without it.

    ending = Path(out).suffix.lower()
    if ending not in PICTURE_ENDINGS:
        raise InputError(f"End --out in one of {', '.join(PICTURE_ENDINGS)}.")
    check_outputs({"the table": table}, {"--out": out})
    marked = None if reference is None else values.number_or_word(reference)
    figure = plots.effects(read_answer(table), against, reference=marked)
    with atomic_write(out) as partial:
        figure.savefig(partial, format=ending.removeprefix("."), dpi=200)
    tell(f"Saved the plot to {out}.")
