"""`jaxqr report`."""

from pathlib import Path

import click

from jaxqr.api.fitting import load
from jaxqr.cli import flags
from jaxqr.cli.console import tell
from jaxqr.cli.formats import read_answer
from jaxqr.cli.paths import check_outputs
from jaxqr.support.mentions import mentioning_flags


@click.command(short_help="Write a saved fit as one HTML page.")
@flags.saved
@click.option("--out", type=flags.PATH, required=True, metavar="REPORT.html", help="The page to write.")
@click.option(
    "--effects",
    multiple=True,
    type=flags.PATH,
    metavar="TABLE",
    help="A table to lead with, from --format json or csv. Its file's name is its title. Repeatable.",
)
def report(saved: str, out: str, effects: tuple[str, ...]) -> None:
    """Write a self-contained HTML page about a fit that `jaxqr fit --out` saved.

    \b
    Example:
      jaxqr report fit.nc --out report.html
    """
    table_paths = {f"table {number}": path for number, path in enumerate(effects, 1)}
    check_outputs({"the saved fit": saved, **table_paths}, {"--out": out})
    titles = [Path(path).stem for path in effects]
    if len(set(titles)) < len(titles):  # Only their whole paths tell these files apart.
        titles = list(effects)
    tables = {title: read_answer(path) for title, path in zip(titles, effects, strict=True)}
    with mentioning_flags(()):  # The page is the same whether Python or the command writes it.
        load(saved).report(out, effects=tables or None)
    tell(f"Saved the report to {out}.")
