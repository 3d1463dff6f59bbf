"""Bounds on a formula, far above real use, so that a slip or a stranger's file cannot exhaust the machine."""

from jaxqr.errors import InputError

CHARACTERS = 20_000
NESTING = 20
"""The most brackets that may lie inside one another."""
OPERATIONS = 120
"""The most operations that may be applied one upon another inside a function call."""
INTERACTION = 10
"""The most variables in one interaction."""
DEGREE = 20
"""The highest degree of a polynomial, a spline or a crossing such as `(a + b)^2`."""
BASIS = 100
"""The most columns of one spline."""
PRODUCTS = 100_000
"""The most terms that multiplying out may make, repeats included."""
COLUMNS = 5_000
CELLS = 500_000_000
"""The most numbers in one matrix, which then takes 4 GB."""
MAGNITUDE = 1e100
"""The largest size of a value. Sums of squares of anything larger may overflow."""


def check_size(what: str, columns: int, rows: int = 1) -> None:
    """Refuse a matrix before it is made."""
    if columns > COLUMNS:
        raise InputError(
            f"{what} would expand to more than the limit of {COLUMNS:,} columns. Use fewer interactions, "
            "and write a factor with many levels as a random effect, (1 | g).",
            may_be_from_levels=True,
        )
    if rows * columns > CELLS:
        raise InputError(
            f"{what} would expand to {columns:,} columns of {rows:,} rows, past the limit of {CELLS:,} numbers. "
            "Use fewer terms, and write a factor with many levels as a random effect, (1 | g).",
            may_be_from_levels=True,
        )
