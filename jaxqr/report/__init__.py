"""A fit as HTML: a page of its own, or a table in a notebook."""

import warnings

from jaxqr.analysis.view import FitView
from jaxqr.errors import JaxqrWarning
from jaxqr.files import PathLike, atomic_write
from jaxqr.report.markup import overview, render

__all__ = ["notebook_table", "write_report"]


def notebook_table(view: FitView) -> str:
    """What `print(view)` shows, as a fragment of HTML."""
    return render("notebook.html", **overview(view))


def write_report(view: FitView, path: PathLike) -> None:
    """Write one HTML page that needs no script, no other file and no network."""
    with atomic_write(path) as partial, warnings.catch_warnings():
        # Imported late, so that a notebook's table does not load matplotlib.
        from jaxqr.report.sections import sections

        # The page's notes say all that these warnings would.
        warnings.simplefilter("ignore", JaxqrWarning)
        # A column's name may hold lone surrogates, which UTF-8 cannot.
        partial.write_text(render("page.html", **overview(view), **sections(view)), "utf-8", errors="replace")
