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
    from jaxqr.charts.fonts import note_on_lacking
    from jaxqr.report.sections import sections

    check_not_forked()  # Here, because a section that meets an InputError is only left out.
    # The page's notes say all that the fit's warnings would.
    with atomic_write(path) as partial, _drawing, silenced():
        values = overview(view) | sections(view, effects)
        page = render("page.html", **values)
        # The page holds every name as text, which the reader's browser draws. The note ties them to the figures.
        if note := note_on_lacking(page):
            page = render("page.html", **values | {"notes": [*values["notes"], note]})
        # A column's name may hold lone surrogates, which UTF-8 cannot.
        partial.write_text(page, "utf-8", errors="replace")
    if note:
        warn(note)  # It is of the machine, and not of the fit.
