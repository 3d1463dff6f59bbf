"""Flags that several commands share. Defaults and choices are the library's."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import click

from jaxqr.analysis.inference.intervals import INTERVALS
from jaxqr.api.options import DECLARED, Declaration, Unset
from jaxqr.api.result import Fit
from jaxqr.cli import values
from jaxqr.cli.wording import FLAGGED
from jaxqr.support.checks import probability
from jaxqr.support.mentions import flag_of, mentioning_flags
from jaxqr.table.options import DATE_ORDERS

Decorator = Callable[[Any], Any]

FORMATS = ("table", "csv", "json")
PATH = click.Path(readable=False)  # Unchecked here: the library's messages say more.


def default_of(function: Callable[..., Any], name: str) -> Any:
    return inspect.signature(function).parameters[name].default


def mirror(function: Callable[..., Any], name: str, kind: Any, explanation: str, **settings: Any) -> Decorator:
    """The flag for an argument of `function`. `kind` is its type, or its choices."""
    kind = click.Choice(list(kind)) if isinstance(kind, Iterable) else kind
    settings.setdefault("default", default_of(function, name))
    return click.option(flag_of(name), type=kind, help=explanation, **settings)


def together(*decorators: Decorator) -> Decorator:
    """Several flags as one decorator, listed in the help in this order."""

    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _checked_level(_: click.Context, __: click.Parameter, value: float) -> float:
    """Check the confidence level at once, since the library would only see it after sampling."""
    return probability("level", value)


level = mirror(Fit.summary, "level", values.number, "The intervals' confidence level.", callback=_checked_level)

table_format = click.option(
    "--format", "form", type=click.Choice(FORMATS), default="table", help="How to print the table."
)
saved = click.argument("saved", metavar="FIT.nc", type=PATH)
interval = mirror(Fit.pairwise, "interval", INTERVALS, "The kind of standard error.")
intervals = together(table_format, level, interval)
summary = together(
    table_format,
    level,
    mirror(Fit.summary, "interval", INTERVALS, "Sandwich intervals clustered on subjects, or the posterior's own."),
)

_KINDS: dict[str, dict[str, Any]] = {
    "quantiles": {"type": values.quantiles},
    "count": {"type": values.number, "metavar": "N"},
    "length": {"type": values.length, "metavar": "N|auto"},
    "number": {"type": values.number},
    "column": {"metavar": "COLUMN"},
    "columns": {"metavar": "COLUMN", "multiple": True},
    "path": {"type": PATH},
    "switch": {},
    "bounds": {"type": values.bounds, "metavar": "LOWER,UPPER"},
}
"""Click's settings for each kind of option that `jaxqr.fit` declares."""


def _declared(option: Declaration) -> Decorator:
    """The flag for an option of `jaxqr.fit`."""
    name, default, kind, _ = option
    with mentioning_flags(FLAGGED):
        explanation = option.explanation
    settings = {"type": click.Choice(kind)} if isinstance(kind, tuple) else _KINDS[kind]
    spelling = f"{flag_of(name)}/{flag_of(f'no_{name}')}" if kind == "switch" else flag_of(name)
    if kind == "quantiles":
        default = ",".join(map(str, default))
        explanation = f"{explanation} A list, or a range first:last:step."
    is_shown = not isinstance(default, Unset)  # The explanation says what each model does with an unset option.
    return click.option(spelling, default=default, show_default=is_shown, help=explanation, **settings)


fitting = together(*map(_declared, DECLARED.values()))

no_cache = click.option(
    "--no-cache",
    is_flag=True,
    envvar="JAXQR_NO_CACHE",
    show_envvar=True,
    help="Neither keep compiled programs on disk nor use those kept.",
)

_READER: dict[str, dict[str, Any]] = {
    "encoding": {"metavar": "NAME", "help": "FILE's code page, such as cp1250."},
    "delimiter": {"metavar": "CHARACTER", "help": "What separates FILE's fields: a character, tab or space."},
    "decimal": {"metavar": "MARK", "help": "FILE's decimal mark: a point or a comma."},
    "thousands": {"metavar": "MARK", "help": "What separates groups of digits in FILE: a character, or space."},
    "header_line": {"metavar": "N", "type": int, "help": "The line or sheet row of the column names, from 1."},
    "sheet": {"metavar": "NAME", "help": "A workbook's sheet or an R file's data frame, by name or position."},
    "date_order": {"type": click.Choice(DATE_ORDERS), "help": "How to read a date such as 01/02/2024."},
    "missing": {"metavar": "VALUE", "multiple": True, "help": "A value that means missing, such as -99. Repeatable."},
    "text": {"metavar": "COLUMN", "multiple": True, "help": "A column to read as text, or as its labels. Repeatable."},
    "stack": {
        "metavar": "NAME",
        "multiple": True,
        "help": "Stack a wide table's columns into a row for each visit: y for y1, y2 and so on; count=week for "
        "week1, week2; or count=before,after. Repeatable.",
    },
    "stack_as": {"metavar": "NAME", "default": "visit", "help": "The name of the column of visits that --stack adds."},
}
"""Click's settings for each argument of `read_table`."""
reader = together(*(click.option(flag_of(name), **settings) for name, settings in _READER.items()))


model = together(
    fitting,
    click.option(
        "--hyperparameter",
        "hyperparameters",
        type=values.hyperparameter,
        multiple=True,
        metavar="NAME=VALUE",
        help="A setting of the prior, such as coefficient_scale=1. Repeatable.",
    ),
    no_cache,
    reader,
)
"""The flags that `read_model` takes, and --no-cache."""


def take_reader_options(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the arguments of `read_table` from a command's options, and return them."""
    return {name: options.pop(name) for name in _READER}
