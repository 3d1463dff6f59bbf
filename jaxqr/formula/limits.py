"""Bounds on a formula, far above real use, so that a slip or a stranger's file cannot exhaust the machine."""

from jaxqr.errors import InputError

CHARACTERS = 20_000
NESTING = 20
"""Brackets inside brackets."""
OPERATIONS = 120
"""Operations applied one upon another inside a function call."""
INTERACTION = 10
"""Variables in one interaction."""
DEGREE = 20
"""Of a polynomial, a spline or a crossing such as `(a + b)^2`."""
BASIS = 100
"""Columns of one spline."""
PRODUCTS = 100_000
"""Terms made in multiplying out, repeats included."""
COLUMNS = 5_000
CELLS = 500_000_000
"""Rows times columns: 4 GB."""
MAGNITUDE = 1e100
"""Sums of squares of anything larger may overflow."""


def check_size(what: str, columns: int, rows: int = 1) -> None:
    """Refuse a matrix before it is made."""
    if columns > COLUMNS:
        raise InputError(
            f"{what} would expand to more than the limit of {COLUMNS:,} columns. Use fewer interactions, "
            "and write a factor with many levels as a random effect, (1 | g)."
        )
    if rows * columns > CELLS:
        raise InputError(
            f"{what} would expand to {columns:,} columns of {rows:,} rows, past the limit of {CELLS:,} numbers. "
            "Use fewer terms, and write a factor with many levels as a random effect, (1 | g)."
        )
