"""jaxqr from R, through reticulate.

reticulate's own conversions turn a logical NA into TRUE or FALSE and an integer NA into -2147483648, and do not know
pandas 3's text. So values cross by another way: `methods.R` is R's half of it, and `bridge` is Python's.
"""

import sys
from pathlib import Path
from types import ModuleType


class RModule(ModuleType):
    """reticulate names an object's R class after its Python class, so R's methods for this one touch only jaxqr."""


def serve_r(package: ModuleType) -> None:
    """Give the R session that has imported `package` its methods."""
    package.__class__ = RModule
    # As bytes, the path needs no quoting.
    path = ", ".join(map(str, Path(__file__).with_name("methods.R").as_posix().encode()))
    sys.modules["__main__"].r[f"sys.source(rawToChar(as.raw(c({path}))), new.env(parent = baseenv()))"]
