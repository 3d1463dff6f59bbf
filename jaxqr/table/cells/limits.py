"""Cells such as <50 and 10+, which say only that a value lies beyond a limit."""

import re

from jaxqr.support.mentions import mention, mention_bounds

_MARKED = re.compile(
    r"\s*(?:(?P<under><=?|≤)|(?P<over>>=?|≥))?\s*(?P<limit>-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?|-?\.\d+)\s*"
    r"(?:(?P<more>\+|or (?:more|over|above))|(?P<less>or (?:less|fewer|under|below)))?\s*"
)


def advice_on_limit(cell: str) -> str | None:
    """How to declare such a cell of a response, as the rest of a sentence that begins with "To". None for another."""
    found = _MARKED.fullmatch(cell)
    if not found or not any(found.group("under", "over", "more", "less")):
        return None
    limit = found["limit"].replace(",", ".")
    bounds = mention_bounds(limit, None) if found["under"] or found["less"] else mention_bounds(None, limit)
    return (
        f"declare a response's limit, write {found['limit']} in such cells, and fit with {mention('joint', True)} and "
        f"{bounds}. Where the limit varies, put it in a column and name that as the bound."
    )
