"""jaxqr from R, through reticulate.

reticulate's own conversions turn a logical NA into TRUE or FALSE and an integer NA into -2147483648, and do not know
pandas 3's text. So values cross by another way: `methods.R` is R's half of it, and `bridge` is Python's.
"""

import ctypes
import os
import sys
from pathlib import Path


def serve_r() -> None:
    """Give the R session that is importing jaxqr its methods."""
    path = Path(__file__).with_name("methods.R").as_posix()
    # As bytes, the path needs no quoting.
    path_bytes = ", ".join(str(byte) for byte in path.encode())
    _run_in_r(f"sys.source(rawToChar(as.raw(c({path_bytes}))), new.env(parent = baseenv()))")


def _run_in_r(code: str) -> None:
    """Run code in the R session.

    reticulate's only way into R is the global `r`. Once a user has taken that name, R's own C interface serves.
    """
    session = getattr(sys.modules["__main__"], "r", None)
    is_reticulates = type(session).__module__ == "__main__" and type(session).__name__ == "R"
    if is_reticulates and "__setitem__" in dir(session):
        session[code]  # type: ignore[index]
    else:
        library = ctypes.PyDLL("R.dll" if os.name == "nt" else None)
        base = ctypes.c_void_p.in_dll(library, "R_BaseEnv")
        library.R_ParseEvalString(f"try({code})".encode(), base)  # An R error would jump over Python's frames.
