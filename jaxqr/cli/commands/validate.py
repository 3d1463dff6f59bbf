"""`jaxqr validate`."""

from typing import Any

import click

from jaxqr.api.validation import HOLDOUTS, cross_validate
from jaxqr.cli import flags, values
from jaxqr.cli.cache import compilation_cache
from jaxqr.cli.commands.fit import read_model
from jaxqr.cli.formats import show_answer
from jaxqr.cli.paths import check_outputs


@click.command(short_help="Judge a model on rows that it did not see.")
@click.argument("file", type=flags.PATH)
@click.option(
    "--formula",
    "formulas",
    required=True,
    multiple=True,
    help="In lme4's style, and in quotes. Repeat it to compare models.",
)
@flags.mirror(cross_validate, "holdout", HOLDOUTS, "Some rows of each subject, whole subjects, or the last periods.")
@flags.mirror(
    cross_validate, "folds", str, "How many refits, or the column that gives each row's fold.", metavar="N|COLUMN"
)
@flags.mirror(cross_validate, "time", str, "For --holdout future, the column of periods.", metavar="COLUMN")
@flags.mirror(cross_validate, "periods", values.number, "How many of them each refit predicts.", metavar="N")
@flags.table_format
@flags.model
def validate(file: str, formulas: tuple[str, ...], folds: str, form: str, no_cache: bool, **options: Any) -> None:
    """Give the held-out check loss and calibration of a model of FILE. It takes the flags of `jaxqr fit`.

    \b
    Example:
      jaxqr validate deaths.csv --formula "count ~ tax + (1 | state)" --joint --holdout future --time year --folds 2
    """
    check_outputs({"the data file": file}, {"--checkpoint": options["checkpoint"]})
    formula = formulas[0] if len(formulas) == 1 else list(formulas)
    fold_column = None if folds.isdecimal() else folds
    data = read_model(file, formulas, options, further=[options["time"], fold_column])
    with compilation_cache(not no_cache):
        table = cross_validate(formula, data, folds=int(folds) if fold_column is None else fold_column, **options)
    show_answer({"formula": formula}, "validation", table, form, f"Held out: {options['holdout']}")
