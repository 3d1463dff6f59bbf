"""Templates, which escape all that they are given, and the parts that the page and the notebook share."""

import warnings
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from jaxqr.analysis import text
from jaxqr.analysis.view import FitView
from jaxqr.errors import JaxqrWarning, warn

TEMPLATES = Environment(
    loader=PackageLoader("jaxqr.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.filters["number"] = text.number


def render(template: str, **values: Any) -> str:
    markup = TEMPLATES.get_template(template).render(values)
    if "<img " in markup and (note := _note_on_fonts(markup)):
        return TEMPLATES.get_template(template).render(values, notes=[*values["notes"], note])
    return markup


def _note_on_fonts(markup: str) -> str | None:
    """The page holds every name as text, which the reader's browser draws. The note ties them to the figures."""
    from jaxqr.charts.fonts import note_on_lacking

    if note := note_on_lacking(markup):
        with warnings.catch_warnings():  # A report silences the fit's warnings, but this one is of the machine.
            warnings.simplefilter("always", JaxqrWarning)
            warn(note)
    return note


def overview(view: FitView) -> dict[str, Any]:
    """The model, its table level by level, and its notes."""
    summary = view.table
    cells = text.formatted(summary)
    return {
        "facts": view.facts,
        "interval": text.interval_caption(summary),
        "levels": [(f"{level:g}", rows.to_dict("records")) for level, rows in cells.groupby(summary["quantile"])],
        "notes": view.notes,
    }
