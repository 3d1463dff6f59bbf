"""A fit as HTML: a page of its own, or a table in a notebook."""

import threading
from typing import Any

from jaxqr.analysis.view import FitView
from jaxqr.errors import silenced, warn
from jaxqr.report.markup import overview, render
from jaxqr.support.files import PathLike, atomic_write
from jaxqr.support.forks import check_not_forked

__all__ = ["notebook_table", "write_report"]

_drawing = threading.Lock()
"""Matplotlib is not thread-safe: its figures share one parser of tick labels, and it swaps the warning filters."""


def notebook_table(view: FitView) -> str:
    """What `print(view)` shows, as a fragment of HTML."""
    return render("notebook.html", **overview(view))


def write_report(view: FitView, path: PathLike, effects: Any = None) -> None:
    """Write one HTML page that needs no script, no other file and no network."""
    # Imported late, so that a notebook's table does not load matplotlib.
    from jaxqr.charts.fonts import NO_FONT
    from jaxqr.report.sections import sections

    # A section that meets an InputError is only left out, so a fork must be refused before any section is made.
    check_not_forked()
    # The fit's warnings are silenced, since the page's notes say all that they would.
    with atomic_write(path) as partial, _drawing, silenced() as withheld:
        values = overview(view) | sections(view, effects)
        if NO_FONT in withheld:
            values["notes"] = [*values["notes"], NO_FONT]
        page = render("page.html", **values)
        # A column's name may hold lone surrogates, which UTF-8 cannot.
        partial.write_text(page, "utf-8", errors="replace")
    # A missing font is a fault of this machine, and not of the fit, so whoever writes the page should hear of it.
    if NO_FONT in withheld:
        warn(NO_FONT)
