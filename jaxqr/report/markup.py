"""Templates, which escape all that they are given, and the parts that the page and the notebook share."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from jaxqr.analysis import text
from jaxqr.analysis.view import FitView

TEMPLATES = Environment(
    loader=PackageLoader("jaxqr.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.filters["number"] = text.number


def render(template: str, **values: Any) -> str:
    return TEMPLATES.get_template(template).render(values)


def overview(view: FitView) -> dict[str, Any]:
    """The model, its table quantile by quantile, and its notes."""
    summary = view.table
    cells = text.cells_by_quantile(view.design, summary.sort_values("quantile", kind="stable"))
    by_quantile = [(quantile, rows.to_dict("records")) for quantile, rows in cells.groupby("quantile", sort=False)]
    return {
        "facts": view.facts,
        "interval": text.summary_caption(summary),
        "by_quantile": by_quantile,
        "notes": view.notes,
    }
