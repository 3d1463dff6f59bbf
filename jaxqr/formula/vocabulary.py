"""The allow-list: every name that a formula may use besides its columns. `design.functions` computes them."""

import math

from jaxqr.formula.names import suggestion


class Word(str):
    """A bare word given as an option, as in `C(g, contr.sum)`."""

    __repr__ = str.__str__


class NamedNumber(float):
    """A number that keeps its name in a term's name."""

    def __repr__(self) -> str:
        return "Inf" if math.isinf(self) else "pi"


TRUTHS = {"TRUE": True, "True": True, "FALSE": False, "False": False}
VALUES = {"T": True, "F": False, "pi": NamedNumber(math.pi), "Inf": NamedNumber(math.inf)}
"""Names that stand for a value unless the table has such a column."""

CONTINUOUS = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "tanh")
"""The functions of `NUMPY` that have no jumps."""
NUMPY = (*CONTINUOUS, "sign", "floor", "ceil")
"""Functions of one value that NumPy has under R's name."""
ROW_BY_ROW = (*NUMPY, *(f"np.{name}" for name in NUMPY), "ceiling", "trunc", "round", "pmin", "pmax", "ifelse")
CONVERSIONS = ("as.numeric", "as.integer", "as.logical", "as.character")
STATISTICS = ("mean", "median", "sd", "var", "min", "max", "range", "quantile")
LEARNED = (*STATISTICS, "center", "scale", "poly", "bs", "ns", "cr")
CATEGORICAL = ("factor", "as.factor", "ordered", "as.ordered", "C", "relevel")
CONTRASTS = {
    **{prefix + name: name for name in ("treatment", "SAS", "sum", "helmert", "poly") for prefix in ("", "contr.")},
    **{name: name.lower() for name in ("Treatment", "Sum")},
}
"""Each way to ask `C` for contrasts, and their kind."""
CONTRAST_CALLS = tuple(name for name in CONTRASTS if name.startswith("contr.") or name.istitle())
ACROSS_ROWS = ("lag", "first", "between", "within", "ave")
_SPECIAL = ("I", "c", "seq", "is.na", "cut", "interaction", "dummy", "s")
"""The functions for which the evaluator has a case of their own."""
FUNCTIONS = (*_SPECIAL, *ROW_BY_ROW, *CONVERSIONS, *LEARNED, *CATEGORICAL, *CONTRAST_CALLS, *ACROSS_ROWS)
PACKAGES = ("base", "stats", "splines", "lme4", "mgcv")
"""The R packages whose `package::` may stand before a function."""

_HINTS = {
    "te ti t2": "Smooths of several variables are not supported. Add one for each, as in s(x) + s(z).",
    "lo gp pspline pb": "For a penalised smooth, write s(x).",
    "rcs": "For a restricted cubic spline with k knots, write ns(x, k - 1).",
    "polym": "Write out the terms, as in poly(x, 2) + poly(z, 2) + x:z.",
    "ar1 ar ma arma cs ou toep mat gau rr us corAR1": (
        "Structured covariances are not supported. Random effects are correlated, as in (1 + time | g), "
        "or independent, as in (1 + time || g)."
    ),
    "diag": "diag() must be added as a term of its own, as in y ~ x + diag(1 + x | g).",
    "offset": "offset() must be added as a term of its own, as in y ~ x + offset(log(time)).",
    "Error strata frailty re": "For an effect of each group, write (1 | g) or factor(g).",
    "cluster weights": "Name that column in the option of the same name.",
    "cbind Surv trials": "The response is one column, and covariates are joined with +. Rates need exposure.",
    "L shift Lag": "For last period's value, write lag(x, id, time).",
    "diff D": "For the change since last period, write I(x - lag(x, id, time)).",
    "demean Within Between": "For x less its subject's mean, write within(x, id); for that mean, between(x, id).",
    "ln": "The natural logarithm is log().",
    "if_else case_when": "Use ifelse(test, yes, no).",
    "paste paste0": "To combine categories, use interaction(a, b).",
    "cut2 ntile": "For groups of equal size, write cut(x, quantile(x, 0:4/4), include.lowest = TRUE).",
    "as.Date": 'A date column is read as it is, and can be compared with text, as in I(day >= "2024-01-31").',
}


def advice_on(function: str) -> str:
    """What to write for a function that is not on the list."""
    bare = function.rpartition("::")[2]
    for names, hint in _HINTS.items():
        if bare in names.split():
            return hint
    # Short names are all alike, so only a near miss is taken for a slip.
    return suggestion(bare, [*FUNCTIONS, "offset"], cutoff=0.8) or "Compute the column in the table first."
