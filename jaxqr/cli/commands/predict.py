"""`jaxqr predict`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import pandas as pd

from jaxqr.analysis.inference.intervals import INTERVALS
from jaxqr.analysis.prediction.quantiles import UNSEEN
from jaxqr.analysis.prediction.scales import COUNT_SCALES, MEASUREMENT_SCALES, own_scale
from jaxqr.api.asking import ask
from jaxqr.api.fitting import load
from jaxqr.api.result import Fit, view_of
from jaxqr.cli import flags, values
from jaxqr.cli.console import remark, show, tell
from jaxqr.cli.formats import json_text, plain_text
from jaxqr.cli.paths import check_outputs
from jaxqr.cli.reading import read_for_prediction, read_with_responses
from jaxqr.design import Design
from jaxqr.design.columns import label, row_name
from jaxqr.errors import InputError, silenced
from jaxqr.formula.names import require_column
from jaxqr.support.checks import whole
from jaxqr.support.files import atomic_write
from jaxqr.table import to_csv_text

_FORMAT_OF_SUFFIX = {".csv": "csv", ".json": "json", ".txt": "table"}


@click.command(short_help="Predict quantiles for the rows of a file.")
@flags.saved
@click.argument("file", type=flags.PATH)
@flags.mirror(
    Fit.predict,
    "scale",
    dict.fromkeys(COUNT_SCALES + MEASUREMENT_SCALES),
    "Whole counts that never cross; p + exp(eta); or eta. For a measurement: modelled, the default, as on the left of "
    "the formula; or response, which undoes a transformation there.",
)
@flags.mirror(Fit.predict, "unseen", UNSEEN, "For a new subject: random effects of zero, or integrated out.")
@click.option("--interval", type=click.Choice(INTERVALS), help="Add intervals of this kind. So does --level.")
@flags.level
@click.option(
    "--cdf",
    "cdf_text",
    metavar="VALUES",
    help="In place of quantiles, a joint fit's P(Y <= value) at values such as 0,3,10, or counts such as 0:20. "
    "--unseen is then population by default.",
)
@click.option(
    "--draws",
    type=values.number,
    metavar="N",
    help="In place of quantiles, so many predictive draws. A lagged response is then run ahead, period by period.",
)
@click.option(
    "--quantile", type=values.number, help="For --draws of the paper's model, the quantile whose model to use."
)
@flags.mirror(Fit.posterior_predictive, "seed", int, "For --draws.")
@click.option(
    "--given",
    "history",
    type=flags.PATH,
    metavar="FILE",
    help="Earlier rows of new or known subjects, with their responses. They update a joint fit's effects.",
)
@click.option("--keep", multiple=True, metavar="COLUMN", help="Copy a column of FILE to the output. Repeatable.")
@click.option("--format", "form", type=click.Choice(flags.FORMATS), help="[default: by the ending of --out, or table]")
@click.option("--out", type=flags.PATH, help="Write to this file instead of standard output.")
@flags.reader
def predict(
    saved: str,
    file: str,
    scale: str,
    unseen: str,
    interval: str | None,
    level: float,
    cdf_text: str | None,
    draws: int | None,
    quantile: float | None,
    seed: int,
    history: str | None,
    keep: tuple[str, ...],
    form: str | None,
    out: str | None,
    **reader_options: Any,
) -> None:
    """Predict the fitted quantiles for each row of FILE.

    The output has one row for each of FILE's, in the same order: its line number, the kept columns, and a column for
    each quantile. Subjects that the fit saw get their own random effects. A row whose lag is in neither FILE nor
    the fit gets empty cells.

    \b
    Examples:
      jaxqr predict fit.nc new.csv
      jaxqr predict fit.nc new.csv --keep subject --interval robust --out predictions.csv
      jaxqr predict joint.nc new.csv --cdf 0,3,10
      jaxqr predict joint.nc next_visit.csv --given history.csv
    """
    inputs = {"the saved fit": saved, "the data file": file}
    if history:
        inputs["the given rows"] = history
    check_outputs(inputs, {"--out": out})
    form = form or _format_for(out)
    fit = load(saved)
    design = view_of(fit).design
    thresholds = _cdf_values(cdf_text, design)
    _refuse_stray_flags(design, wants_draws=draws is not None, wants_cdf=cdf_text is not None)

    # Some defaults depend on the fit, or on what is asked for.
    if not _was_typed("scale"):
        scale = own_scale(design)
    if draws is not None:
        unseen = "population"
    elif cdf_text is not None:
        unseen = unseen if _was_typed("unseen") else flags.default_of(Fit.cdf, "unseen")
    elif _was_typed("level"):
        interval = interval or flags.default_of(Fit.predict_interval, "interval")

    new = read_for_prediction(file, design, reader_options)
    given = None if history is None else read_with_responses(history, design, reader_options)
    kept = [require_column(name, list(new.columns), "For --keep: the table") for name in keep]
    facts: dict[str, Any] = {"formula": fit.formula, "quantiles": fit.quantiles, "scale": scale, "unseen": unseen}
    if draws is not None:
        drawn = fit.posterior_predictive(quantile, new, seed=seed, scale=scale, given=given)
        predictions = _spaced_draws(drawn, draws)
        facts = {"formula": fit.formula, "scale": scale}
    elif cdf_text is not None:
        probabilities = fit.cdf(thresholds, new, unseen=unseen, scale=scale, given=given)
        predictions = probabilities.rename(columns="at_most_{}".format)
        facts = {"formula": fit.formula, "unseen": unseen}
        facts |= {"values": thresholds, "scale": scale} if design.is_measured else {"counts": thresholds}
    elif interval:
        intervals = fit.predict_interval(new, scale, unseen=unseen, level=level, interval=interval, given=given)
        predictions = _widened(intervals)
        facts |= intervals.attrs
        remark("Note", f"{100 * level:g}% intervals for the quantiles: {facts['interval']}.")
    else:
        predictions = fit.predict(new, scale, unseen=unseen, given=given).rename(columns=str)
    note_unseen(design, new, given, f"They are predicted with --unseen {unseen}.", runs_ahead=draws is not None)
    if scale == "count" and not thresholds and predictions.isna().any(axis=None):
        predictions = predictions.astype("Int64")  # Beside the empty cells of rows without a lag, 7 is not 7.0.
    _write(_labelled(predictions, new, kept), facts, form, out)


def _refuse_stray_flags(design: Design, *, wants_draws: bool, wants_cdf: bool) -> None:
    """Refuse a flag that means nothing for the kind of prediction that is asked for."""
    if wants_draws:
        stray = "cdf" if wants_cdf else _first_typed("unseen", "interval", "level")
        if stray:
            raise InputError(f"--draws gives responses, and --{stray} does not apply. Leave one of them out.")
        return
    stray = _first_typed("quantile", "seed")
    if stray:
        raise InputError(f"--{stray} is for --draws. Add that, or leave it out.")
    if wants_cdf:
        # For a measurement, --scale says in what units the values of --cdf are.
        for_quantiles = ("interval", "level") if design.is_measured else ("scale", "interval", "level")
        stray = _first_typed(*for_quantiles)
        if stray:
            raise InputError(f"--cdf gives probabilities, and --{stray} is for quantiles. Leave one of them out.")


def _write(table: pd.DataFrame, facts: dict[str, Any], form: str, out: str | None) -> None:
    """Write the predictions to the file `out`, or else to standard output."""
    if form == "json":
        text = json_text(facts, "predictions", table)
    elif form == "csv":
        text = to_csv_text(table)
    else:
        text = plain_text(table)
    if out is None:
        show(text, for_machines=form != "table")
        return
    with atomic_write(out) as partial:
        partial.write_bytes(text.encode())
    tell(f"Saved the predictions to {out}.")


def _spaced_draws(drawn: pd.DataFrame, count: int) -> pd.DataFrame:
    """A choice of `count` draws, evenly spaced so that all replicates have their share."""
    count = whole("--draws", count, 1)
    available = len(drawn.columns)
    if count > available:
        raise InputError(f"This fit gives at most {available:,} draws. Ask for fewer.")
    chosen = drawn.iloc[:, [each * available // count for each in range(count)]]
    return chosen.set_axis([f"draw_{each + 1}" for each in range(count)], axis=1)


def _cdf_values(text: str | None, design: Design) -> tuple[float, ...]:
    """The values of --cdf. Click cannot read them, since only the fit says whether they are counts."""
    if text is None:
        return ()
    try:
        return values.measurements(text) if design.is_measured else values.counts(text)
    except click.BadParameter as error:
        error.param_hint = "'--cdf'"
        raise


def _was_typed(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE


def _first_typed(*names: str) -> str | None:
    return next((name for name in names if _was_typed(name)), None)


def _format_for(out: str | None) -> str:
    if out is None:
        return "table"
    suffix = Path(out).suffix.lower()
    if suffix in _FORMAT_OF_SUFFIX:
        return _FORMAT_OF_SUFFIX[suffix]
    raise InputError(f"End --out in one of {', '.join(_FORMAT_OF_SUFFIX)}, or say what it should hold with --format.")


def note_unseen(
    design: Design, new: pd.DataFrame, given: pd.DataFrame | None, outcome: str, *, runs_ahead: bool = False
) -> None:
    """Say which rows are of subjects that the fit never saw. A mistyped one would otherwise pass for new."""
    with silenced():  # The prediction has given the warnings.
        rows = ask(design, new, given, runs_ahead=runs_ahead).rows
    for grouping in rows.groupings:
        unknown = grouping.codes < 0
        if unknown.any():
            remark(
                "Note",
                f"{grouping.name!r} is new to the fit, or not given, in {unknown.sum():,} of {len(unknown):,} rows, "
                f"first on {row_name(rows.index, int(unknown.argmax()))}. {outcome}",
            )


def _widened(intervals: pd.DataFrame) -> pd.DataFrame:
    """The intervals with one row for each predicted row, and the columns `0.5`, `0.5_lower`, `0.5_upper` and so on."""
    columns = {}
    for quantile, rows in intervals.groupby("quantile", sort=False):
        columns[f"{quantile}"] = rows["estimate"].to_numpy()
        columns[f"{quantile}_lower"] = rows["lower"].to_numpy()
        columns[f"{quantile}_upper"] = rows["upper"].to_numpy()
    return pd.DataFrame(columns)


def _labelled(predictions: pd.DataFrame, new: pd.DataFrame, kept: Sequence[str]) -> pd.DataFrame:
    """The table to print: the line numbers, the kept columns, and then the predictions."""
    clashes = [name for name in kept if name in predictions]
    if clashes:
        raise InputError(f"The kept column {clashes[0]!r} has the name of a prediction. Rename it in the file.")
    line_heading = new.index.name
    while line_heading in kept:
        line_heading = f"file_{line_heading}"
    # Nullable integers keep a subject 7 from becoming 7.0 beside an empty cell.
    labels = new[list(dict.fromkeys(kept))].convert_dtypes()
    for name in labels.select_dtypes("datetime"):
        labels[name] = labels[name].map(label, na_action="ignore")
    return labels.join(predictions.set_axis(new.index)).rename_axis(index=line_heading).reset_index()
