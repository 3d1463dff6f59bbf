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
    """A column that a formula makes from the other rows of each row's subject."""

    name: str
    value: ast.expr = field(compare=False)
    identifiers: tuple[str, ...]
    """The columns that together name a subject."""
    time: ast.expr | None = field(compare=False)
    """The expression that numbers the periods. None for a subject's mean."""
    steps: int | None
    """How many periods a lag looks back. None for a mean or a first value."""
    sources: tuple[str, ...]
    """The columns of `value`, which may be derived themselves."""
    keys: tuple[str, ...]
    """The columns of the subject and of the time."""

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
    sources = columns_in(value)
    if not sources:
        raise InputError(f"The first argument of {function}() must read a column, and {ast.unparse(value)} does not.")

    # The subject is a word and no leaf, since it is no covariate.
    arguments = [value, ast.Constant(Word(_spelled(given["id"])))]
    keys = identifiers
    if time is not None:
        _check_look_back(function, value, time, known)
        arguments.append(time)
        keys = tuple(dict.fromkeys([*identifiers, *columns_in(time)]))
    steps = _steps(given.get("k")) if function == "lag" else None
    if "k" in given:
        arguments.append(ast.Constant(steps))

    spelled = ast.Call(ast.Name(function), arguments, [])
    name = mean_name(spelled) if function == "within" else ast.unparse(spelled)
    column = Derived(name, value=value, identifiers=identifiers, time=time, steps=steps, sources=sources, keys=keys)
    known.setdefault(name, column)
    return spelled if function == "within" else ast.Name(name)


def mean_name(within: ast.Call) -> str:
    """The column that `within(x, id)` takes from x."""
    return ast.unparse(ast.Call(ast.Name("between"), within.args, []))


def means_in(node: ast.expr) -> tuple[str, ...]:
    """The columns that an expression's calls of `within` need."""
    return tuple(mean_name(call) for function, call in calls_in(node) if function == "within")


def _check_look_back(function: str, value: ast.expr, time: ast.expr, known: dict[str, Derived]) -> None:
    """Refuse a `lag` or `first` whose time is no column of the table, or whose value holds a subject's mean."""
    time_columns = columns_in(time)
    if not time_columns or any(name in known for name in time_columns):
        raise InputError(f"The time in {function}() must be a column of periods, not {ast.unparse(time)}.")
    read = (*columns_in(value), *means_in(value))
    if any(name in known and known[name].is_mean for name in read):
        raise InputError(f"{function}() cannot hold a subject's mean. Swap them: within(lag(x, id, time), id).")


def _bind(call: ast.Call) -> dict[str, ast.expr]:
    """The call's arguments, by the names of the function's parameters."""
    function = ast.unparse(call.func)
    names = _ARGUMENTS[function]
    required = [name for name in names if name != "k"]
    arguments = call.args
    if function == "ave" and len(arguments) > 2:  # R's `ave` takes any number of grouping columns.
        value, *groups = arguments
        arguments = [value, ast.Call(ast.Name("interaction"), groups, [])]
    given = dict(zip(names, arguments, strict=False))
    given |= {str(each.arg): each.value for each in call.keywords}
    each_has_a_place = len(given) == len(arguments) + len(call.keywords)
    if each_has_a_place and {*required} <= given.keys() <= {*names}:
        return given
    advice = f"Write {function}({', '.join(required)}), where id is the column of subjects"
    advice += " and time numbers the periods." if "time" in names else "."
    if function == "lag":
        advice += " For k periods back, write lag(x, id, time, k)."
    raise InputError(f"Cannot read {ast.unparse(call)[:200]}. {advice}")


def _identifiers(node: ast.expr, known: dict[str, Derived]) -> tuple[str, ...]:
    """The columns that together name a subject."""
    match node:
        case ast.Name(name) if name not in known:
            return columns_in(node)
        case ast.Call(ast.Name("seq" | "interaction" | "factor" | "as.factor"), [_, *_] as parts, []):
            return tuple(dict.fromkeys(name for part in parts for name in _identifiers(part, known)))
    raise InputError(f"A subject must be named by a column, or by several as in site:id, not by {ast.unparse(node)}.")


def _spelled(subject: ast.expr) -> str:
    """The subject as the user wrote it. Inside a call, `site:id` has been read as a sequence."""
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
