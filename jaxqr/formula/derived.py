"""Functions that read a subject's other rows: `lag`, `first`, `between` and `within`.

Each makes a *derived* column that is named like its call. In a variable's tree the call is then a plain leaf, so all
that handles columns handles these too, and a made-up row can hold one as it holds any other.
"""

import ast
from dataclasses import dataclass, field

from jaxqr.errors import InputError
from jaxqr.formula.trees import calls_in, columns_in
from jaxqr.formula.vocabulary import Word

_ARGUMENTS = {
    **dict.fromkeys(("between", "within", "ave"), ("x", "id")),
    "first": ("x", "id", "time"),
    "lag": ("x", "id", "time", "k"),
}
_LONGEST_LAG = 10**9


@dataclass(frozen=True)
class Derived:
    """One derived column."""

    name: str
    value: ast.expr = field(compare=False)
    identifiers: tuple[str, ...]
    """The columns that together name a subject."""
    time: ast.expr | None = field(compare=False)
    """None for a subject's mean."""
    steps: int | None
    """How many periods a lag looks back. None for a mean or a first value."""
    sources: tuple[str, ...]
    """The columns of `value`, which may be derived themselves."""
    keys: tuple[str, ...]
    """Those of the subject and the time."""

    @property
    def columns(self) -> tuple[str, ...]:
        return *self.sources, *self.keys

    @property
    def is_mean(self) -> bool:
        return self.time is None


def derive(call: ast.Call, known: dict[str, Derived]) -> ast.expr:
    """What stands for the call in its tree. The column that it needs joins `known`, after those that it reads."""
    function = ast.unparse(call.func)
    given = _bind(call)
    value = given["x"]
    time = given.get("time")
    identifiers = _identifiers(given["id"], known)
    if not (sources := columns_in(value)):
        raise InputError(f"The first argument of {function}() must read a column, and {ast.unparse(value)} does not.")
    timing = () if time is None else columns_in(time)
    if time is not None and (not timing or known.keys() & timing):
        raise InputError(f"The time in {function}() must be a column of periods, not {ast.unparse(time)}.")
    if time is not None and any(known[name].is_mean for name in (*sources, *means_in(value)) if name in known):
        raise InputError(f"{function}() cannot hold a subject's mean. Swap them: within(lag(x, id, time), id).")

    # The subject is a word and no leaf, since it is no covariate.
    arguments = [value, ast.Constant(Word(_spelled(given["id"]))), *([] if time is None else [time])]
    steps = _steps(given.get("k")) if function == "lag" else None
    spelled = ast.Call(ast.Name(function), [*arguments, *([ast.Constant(steps)] if "k" in given else [])], [])
    name = mean_name(spelled) if function == "within" else ast.unparse(spelled)
    keys = tuple(dict.fromkeys([*identifiers, *timing]))
    known.setdefault(name, Derived(name, value, identifiers, time, steps, sources, keys))
    return spelled if function == "within" else ast.Name(name)


def mean_name(within: ast.Call) -> str:
    """The column that `within(x, id)` takes from x."""
    return ast.unparse(ast.Call(ast.Name("between"), within.args, []))


def means_in(node: ast.expr) -> tuple[str, ...]:
    """The columns that an expression's calls of `within` need."""
    return tuple(mean_name(call) for function, call in calls_in(node) if function == "within")


def _bind(call: ast.Call) -> dict[str, ast.expr]:
    function = ast.unparse(call.func)
    arguments = call.args
    names = _ARGUMENTS[function]
    if function == "ave" and len(arguments) > 2:  # R's takes any number of grouping columns.
        arguments = [arguments[0], ast.Call(ast.Name("interaction"), arguments[1:], [])]
    given = dict(zip(names, arguments, strict=False)) | {str(each.arg): each.value for each in call.keywords}
    if len(given) < len(arguments) + len(call.keywords) or not {*names[:3]} <= given.keys() <= {*names}:
        longer = " For k periods back, write lag(x, id, time, k)." * (function == "lag")
        raise InputError(
            f"Cannot read {ast.unparse(call)[:200]}. Write {function}({', '.join(names[:3])}), where id is the column "
            f"of subjects{' and time numbers the periods' * ('time' in names)}.{longer}"
        )
    return given


def _identifiers(node: ast.expr, known: dict[str, Derived]) -> tuple[str, ...]:
    match node:
        case ast.Name(name) if name not in known:
            return columns_in(node)
        case ast.Call(ast.Name("seq" | "interaction" | "factor" | "as.factor"), [_, *_] as parts, []):
            return tuple(dict.fromkeys(name for part in parts for name in _identifiers(part, known)))
    raise InputError(f"A subject must be named by a column, or by several as in site:id, not by {ast.unparse(node)}.")


def _spelled(subject: ast.expr) -> str:
    """Inside a call, `site:id` has been read as a sequence."""
    match subject:
        case ast.Call(ast.Name("seq"), parts):
            return ":".join(map(_spelled, parts))
    return ast.unparse(subject)


def _steps(node: ast.expr | None) -> int:
    match node:
        case None:
            return 1
        case ast.Constant(int(steps) | float(steps)) if 1 <= steps <= _LONGEST_LAG and steps % 1 == 0:
            return int(steps)
    raise InputError("The k of lag() must be one whole number, 1 or more. For several lags, write a term for each.")
