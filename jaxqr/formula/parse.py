"""Splitting a formula into its response, fixed terms, offsets and random effects."""

import ast
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from jaxqr.errors import InputError
from jaxqr.formula.derived import Derived, means_in
from jaxqr.formula.expressions import Scope, Variable, parse_variable
from jaxqr.formula.names import fold
from jaxqr.formula.smooths import smooths_of
from jaxqr.formula.terms import Expander, Term, summands
from jaxqr.formula.tokens import Stretch, Tokens, has_symbol, inside_brackets, is_bracketed, is_call, split, tokenize
from jaxqr.formula.trees import calls_in, columns_in, header_of
from jaxqr.formula.versions import CURRENT, Language
from jaxqr.formula.vocabulary import CATEGORICAL, TRUTHS

_BARS = ("|", "||")


@dataclass(frozen=True)
class Bar:
    """`(terms | identifiers)`: the effects of one grouping factor."""

    terms: tuple[Term, ...]
    identifiers: tuple[str, ...]
    symbol: str
    """How the bar was written: "|", "||" or "diag"."""

    @property
    def correlated(self) -> bool:
        return self.symbol == "|"


@dataclass(frozen=True)
class Formula:
    """A parsed formula: its response, terms, offsets and bars, and the columns that each of them reads."""

    response: Variable
    fixed: tuple[Term, ...]
    offsets: tuple[Variable, ...]
    bars: tuple[Bar, ...]
    headers: tuple[str, ...]
    """The columns that the formula names, those of `.` and of removed terms included: enough to parse it again."""
    doubts: tuple[str, ...]
    """Warnings on what R would read otherwise."""
    derived: tuple[Derived, ...] = ()
    """The columns that the formula makes from a subject's other rows, each after those that it reads."""
    smooths: tuple[Variable, ...] = ()
    """The fixed terms that are `s()`."""

    @property
    def past(self) -> tuple[Derived, ...]:
        """The derived columns of `lag` and `first`."""
        return tuple(each for each in self.derived if not each.is_mean)

    @property
    def means(self) -> tuple[Derived, ...]:
        """The derived columns of `between`, `within` and `ave`."""
        return tuple(each for each in self.derived if each.is_mean)

    @property
    def term_variables(self) -> tuple[Variable, ...]:
        """The variables of the fixed terms and of the random slopes, each once."""
        terms = [*self.fixed, *(term for bar in self.bars for term in bar.terms)]
        return tuple(dict.fromkeys(variable for term in terms for variable in term))

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self.response, *self.term_variables, *self.offsets

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that the fixed terms and the random slopes read."""
        return _unique(variable.columns for variable in self.term_variables)

    @property
    def optional(self) -> tuple[str, ...]:
        """The columns whose missing values the formula itself deals with."""
        trees = [*(each.tree for each in self.variables), *(each.value for each in self.means)]
        calls = (each for tree in trees for each in calls_in(tree))
        return _unique(columns_in(call) for function, call in calls if _handles_missing(function, call))

    @property
    def predictors(self) -> tuple[str, ...]:
        """The columns that a prediction reads."""
        means = (means_in(variable.tree) for variable in (*self.term_variables, *self.offsets))
        return _unique([self.covariates, *(offset.columns for offset in self.offsets), *means])

    @property
    def identifiers(self) -> tuple[str, ...]:
        """The columns of the grouping factors."""
        return _unique(bar.identifiers for bar in self.bars)

    def identifiers_of(self, factor: str) -> tuple[str, ...]:
        """The columns that make up a grouping factor. None do if no bar has it, as with a cluster."""
        return next((bar.identifiers for bar in self.bars if ":".join(bar.identifiers) == factor), ())

    @property
    def needed(self) -> tuple[str, ...]:
        """The columns in which a fitted row needs a value. What a lag reads, it needs of another row."""
        behind_means = [mean.columns for mean in self.means]
        return _unique([self.response.columns, self.predictors, self.identifiers, *behind_means])

    @property
    def columns(self) -> tuple[str, ...]:
        """The table's own columns that the formula reads."""
        return self.underlying(self.needed)

    def reads_response(self, names: Iterable[str]) -> bool:
        """Whether any of these columns is made from the response, as its lag is."""
        return not {*self.response.columns}.isdisjoint(self.underlying(names))

    @property
    def past_responses(self) -> tuple[Derived, ...]:
        """The lags and first values that are made from the response."""
        return tuple(each for each in self.past if self.reads_response(each.sources))

    def underlying(self, names: Iterable[str]) -> tuple[str, ...]:
        """The table's own columns among these, and behind those that are derived."""
        derived = {each.name: each for each in self.derived}
        return _unique(self.underlying(derived[name].columns) if name in derived else [name] for name in names)


def parse_formula(
    formula: str, headers: Iterable[object], reserved: Iterable[str | None] = (), language: Language = CURRENT
) -> Formula:
    """Parse a formula for a table with these `headers`.

    `reserved` are the columns with a role outside the formula, which `.` leaves out.
    """
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text such as 'y ~ x + (1 | g)', not {type(formula).__name__}.")
    return _parse(formula, tuple(map(str, headers)), tuple(reserved), language)


def guess_headers(formula: str, kept: Sequence[str]) -> list[str]:
    """`Formula.headers` from the columns that a fit kept, which lack any that the formula only removes."""
    names = [token.text for token in tokenize(formula) if token.kind in ("name", "quoted")]
    folded = {fold(header) for header in kept}
    others = [name for name in names if name not in TRUTHS and fold(name) not in folded]
    return [*kept, *dict.fromkeys(others)]


@lru_cache(maxsize=32)
def _parse(formula: str, headers: tuple[str, ...], reserved: tuple[str | None, ...], language: Language) -> Formula:
    sides = [side for _, side in split(tokenize(formula), ("~",))]
    if len(sides) != 2 or not all(sides):
        raise InputError("A formula needs the response, one ~ and the terms, as in 'y ~ x + (1 | g)'.")
    left, right = sides
    if has_symbol(right, _BARS):
        raise InputError("A random effect needs brackets around it, as in y ~ x + (1 | g).")
    scope = Scope(headers, language)
    response = parse_variable(left, scope)
    if not response.columns:
        raise InputError("The left of the formula must name the column of counts or measurements.")
    if scope.derived:
        raise InputError(f"The left of the formula must be a row's own response, not {response.name}.")

    expander = Expander(scope)
    fixed = []
    offsets = []
    bars = []
    for sign, piece in summands(right):
        function = piece[0].text if is_call(piece) else None
        is_added = sign != "-"
        if is_added and function == "offset":
            offsets.append(parse_variable(inside_brackets(piece), scope))
        elif is_added and function == "diag":
            bars += [replace(bar, symbol="diag") for bar in _bars(inside_brackets(piece), expander)]
        elif is_added and is_bracketed(piece) and has_symbol(inside_brackets(piece), _BARS):
            bars += _bars(inside_brackets(piece), expander)
        else:
            fixed.append(Stretch(sign, piece))
    taken = {*response.columns, *reserved, *_unique(bar.identifiers for bar in bars)}
    terms = expander.expand(fixed, intercept=True, others=[header for header in headers if header not in taken])
    named = tuple(header for header in headers if header in scope.named)
    parsed = Formula(
        response, fixed=terms, offsets=tuple(offsets), bars=tuple(bars), headers=named, doubts=tuple(scope.doubts)
    )
    parsed = replace(parsed, derived=_in_use(parsed, scope.derived))
    parsed = replace(parsed, smooths=smooths_of(terms, _outside_fixed_terms(parsed)))
    _check_right_side(parsed)
    return parsed


def _outside_fixed_terms(parsed: Formula) -> list[Variable]:
    """The response, the offsets, the random slopes' variables, and what the derived columns are made from."""
    variables = [parsed.response, *parsed.offsets]
    for bar in parsed.bars:
        variables += [variable for term in bar.terms for variable in term]
    variables += [Variable(each.name, each.value, each.sources) for each in parsed.derived]
    return variables


def _check_right_side(parsed: Formula) -> None:
    """Refuse a right side that holds the response, or no fixed effect."""
    response = parsed.response
    for mean in parsed.means:
        if {*mean.sources} & {*response.columns}:
            raise InputError(
                f"{mean.name} holds each row's own response, so the response would be on both sides of the formula. "
                "For differences between subjects, add a random effect."
            )
    if not parsed.fixed:
        raise InputError("The formula has no fixed effect. Keep the intercept or add a covariate.")
    if (response,) in parsed.fixed:
        raise InputError(f"The response {response.name!r} is on both sides of the formula. Remove it from the right.")


def _in_use(parsed: Formula, derived: dict[str, Derived]) -> tuple[Derived, ...]:
    """The derived columns, less those that only removed terms read."""
    used = {*parsed.predictors, *parsed.identifiers}
    for each in reversed(derived.values()):
        if each.name in used:
            used |= {*each.sources, *means_in(each.value)}
    if grouped := derived.keys() & parsed.identifiers:
        raise InputError(f"A grouping factor must be a column, not {min(grouped)}. Compute it in the table first.")
    return tuple(each for name, each in derived.items() if name in used)


def _bars(tokens: Tokens, expander: Expander) -> list[Bar]:
    """A bar for each grouping factor in `terms | factors`, where `a/b` makes two factors."""
    form = "A random effect needs terms, one bar and a grouping column, as in (1 + x | g)."
    sides = split(tokens, _BARS)
    if len(sides) != 2:
        raise InputError(form)
    effects, factors = sides
    if any(token.kind == "%in%" for token in factors.tokens):  # lme4 would group by a comparison's true and false.
        raise InputError("After a bar, nest with : or /, as in (1 | site/patient), and not with %in%.")
    terms = expander.expand(summands(effects.tokens), intercept=True)
    groups = expander.expand(summands(factors.tokens), intercept=False)
    if not terms or not groups or not all(groups):
        raise InputError(form)
    return [Bar(terms, _unique(_identifiers(each.tree) for each in group), factors.symbol) for group in groups]


def _identifiers(node: ast.expr) -> tuple[str, ...]:
    match node:
        case ast.Name():
            return (header_of(node),)
        case ast.Call(ast.Name(function), [inner], []) if function in CATEGORICAL:
            return _identifiers(inner)
        case ast.Call(ast.Name("interaction"), [_, *_] as parts, [] | [ast.keyword("drop")]):
            return _unique(map(_identifiers, parts))
    raise InputError(f"A grouping factor must be a column, not {ast.unparse(node)}. Compute it in the table first.")


def _handles_missing(function: str, call: ast.Call) -> bool:
    skips = any(each.arg == "na.rm" and ast.unparse(each.value) == "True" for each in call.keywords)
    return function == "is.na" or (skips and function in ("pmin", "pmax"))


def _unique(groups: Iterable[Iterable[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for group in groups for name in group))
