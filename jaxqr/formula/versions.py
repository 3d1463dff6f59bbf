"""What a formula meant in each version of the language. A saved fit is read in the version that it was fitted in.

A change that gives an accepted formula another meaning adds a version here. Accepting more formulas does not.
"""

from typing import NamedTuple


class Language(NamedTuple):
    """One version of the formula language, by the ways in which it differs from the current one."""

    version: int
    python_precedence: bool = False
    """`%%`, `%/%` and `%in%` bind as Python's `%`, `//` and `in`."""
    logicals_are_numbers: bool = False
    """A logical is one column of 0 and 1 in every term, even where R gives it a column for each value."""
    rounds_the_product: bool = False
    """`round(x, 1)` rounds 10 x, and so takes 0.15 for a tie, though it is stored a little lower."""
    even_knots: bool = False
    """A smooth's knots lie evenly among the distinct values, and no closer toward the ends."""


FIRST = Language(1, python_precedence=True, logicals_are_numbers=True, rounds_the_product=True, even_knots=True)
SECOND = Language(2, even_knots=True)
CURRENT = Language(3)
LANGUAGES = {language.version: language for language in (FIRST, SECOND, CURRENT)}
