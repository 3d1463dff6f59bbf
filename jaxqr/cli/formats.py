"""Results as text: a table for people, or CSV or JSON for programs."""

import json
import math
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from jaxqr.analysis import text
from jaxqr.analysis.effect_tables import NAMING
from jaxqr.api.result import Fit, view_of
from jaxqr.cli.console import remark, remark_once, show
from jaxqr.errors import InputError, JaxqrWarning
from jaxqr.support.alignment import aligned
from jaxqr.table import read_table, to_csv_text


def show_summary(fit: Fit, form: str, **interval: Any) -> None:
    """Print the summary on standard output, and then what is doubtful about it on standard error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxqrWarning)
        table = fit.summary(**interval)
    warned = [str(each.message) for each in caught]
    notes = fit.notes
    if form == "table":
        show(text.describe(view_of(fit), table, [], "--format csv") + "\n")
    elif form == "csv":
        show(to_csv_text(table), for_machines=True)
        remark("Note", f"{text.summary_caption(table)}.")
    else:
        facts = {"formula": fit.formula, "rows": len(fit.data), "quantiles": fit.quantiles, **table.attrs}
        facts["method"] = "mcmc" if view_of(fit).is_sampled else "laplace"
        facts["notes"] = notes
        show(json_text(facts, "summary", table), for_machines=True)
    for message in warned:
        remark_once("Warning", message)
    for note in notes:
        remark_once("Note", note)


def show_table(fit: Fit, name: str, table: pd.DataFrame, form: str, caption: str) -> None:
    """Print a table about a fit, other than its summary."""
    show_answer({"formula": fit.formula, "quantiles": fit.quantiles}, name, table, form, caption)


def show_answer(facts: dict[str, Any], name: str, table: pd.DataFrame, form: str, caption: str) -> None:
    """Print a table. For people it has the `caption`; as JSON it has the `facts`, and its rows under `name`."""
    if form == "table":
        # These columns hold what the user asked for, so they are printed without further decimals.
        asked = {column: table[column].map("{:g}".format) for column in ("quantile", "above") if column in table}
        show(f"{caption}\n\n{plain_text(table.assign(**asked))}")
    elif form == "csv":
        show(to_csv_text(table), for_machines=True)
    else:
        show(json_text(facts | table.attrs, name, table), for_machines=True)


def read_answer(path: str) -> pd.DataFrame:
    """A table that `show_answer` wrote. From JSON it gets its `attrs` back."""
    if Path(path).suffix.lower() == ".json":
        return _read_json_answer(path)
    table = read_table(path, text=lambda headers: [each for each in headers if each in NAMING])
    # The apostrophe was put there so that a spreadsheet would not run a label such as -2 vs -1.
    labels = {name: table[name].str.removeprefix("'") for name in table if name in NAMING}
    return table.assign(**labels).reset_index(drop=True)


def _read_json_answer(path: str) -> pd.DataFrame:
    try:
        entries = json.loads(Path(path).expanduser().read_bytes())
        *facts, (_, records) = entries.items()  # `json_text` writes the rows last.
        table = pd.DataFrame.from_records(records)
    except (ValueError, TypeError, AttributeError):
        raise InputError(f"{path} is not a table that jaxqr wrote with --format json.") from None
    table.attrs = {name: each for name, each in facts if name in ("interval", "level", "simultaneous", "df")}
    return table


def json_text(facts: dict[str, Any], name: str, table: pd.DataFrame) -> str:
    """A table as one JSON object: the facts, and under `name` a record for each row."""
    records = [{key: _json_value(value) for key, value in row.items()} for row in table.to_dict("records")]
    return json.dumps({**facts, name: records}, indent=2, allow_nan=False, default=str) + "\n"


def plain_text(table: pd.DataFrame) -> str:
    """A table in aligned columns, with no row left out."""
    values = table.astype(object).where(table.notna(), "")
    cells = values.map(lambda value: text.number(value) if isinstance(value, float) else str(value))
    return "\n".join(aligned(cells)) + "\n"


def _json_value(value: Any) -> Any:
    """The value, or None if it is missing or infinite, since JSON has no NaN or infinity."""
    is_absent = value is pd.NaT or value is pd.NA or (isinstance(value, float) and not math.isfinite(value))
    return None if is_absent else value
