"""The algebra of terms: + - * / %in% : and ^ as in R."""

from collections.abc import Iterable, Sequence

from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.expressions import Scope, Variable, column_variable, parse_variable
from jaxqr.formula.names import require_column
from jaxqr.formula.tokens import (
    Stretch,
    Token,
    Tokens,
    has_symbol,
    inside_brackets,
    is_bracketed,
    is_call,
    spell,
    split,
)

Term = tuple[Variable, ...]
"""A product of variables. The empty product is the intercept."""

_TESTS = ("==", "!=", "<", "<=", ">", ">=", "&", "&&")
_HARMLESS_GAPS = (("", "+"), ("", "-"), ("+", "-"))
"""The pairs of signs that need no term between them, as in `+x`, `-1 + x` and `x + -1`."""
_REMAINDERS = ("%%", "%/%", "%", "//")


def summands(tokens: Tokens) -> list[Stretch]:
    """The pieces of a sum, each with its sign."""
    pieces = split(tokens, ("+", "-"))
    next_signs = [piece.symbol for piece in pieces[1:]] + [""]
    kept = []
    for piece, next_sign in zip(pieces, next_signs, strict=True):
        if piece.tokens or (piece.symbol, next_sign) not in _HARMLESS_GAPS:
            kept.append(piece)
    return kept


class Expander:
    """Expands the sums of one formula, with a method for each precedence and one budget for them all."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.products = 0
        """How many products have been made so far."""
        self.others: Sequence[str] | None = None
        self.intercept = True
        self.removing = False
        """Whether the piece being read stands under an odd number of minus signs."""

    def expand(
        self, pieces: Sequence[Stretch], *, intercept: bool, others: Sequence[str] | None = None
    ) -> tuple[Term, ...]:
        """The terms of a sum, simplest first.

        `intercept` says whether there is one unless the sum says otherwise. `others` are the columns that `.` means.
        """
        self.intercept = intercept
        self.others = others
        terms = self._sum(pieces)
        if self.intercept:
            terms = [(), *terms]
        return tuple(sorted(terms, key=len))

    def _sum(self, pieces: Sequence[Stretch]) -> list[Term]:
        """The terms of `a + b - c`. As in R, a 0 or 1 sets the intercept from inside any brackets, and is no term."""
        terms: dict[frozenset[Variable], Term] = {}
        outer = self.removing
        for sign, piece in pieces:
            self.removing = outer != (sign == "-")
            if list(piece) in ([("number", "0")], [("number", "1")]):
                self.intercept = (piece[0].text == "1") != self.removing
                continue
            for term in self._product(piece):
                if sign == "-":
                    terms.pop(frozenset(term), None)
                else:
                    terms.setdefault(frozenset(term), term)
            limits.check_size("The formula", len(terms))
        self.removing = outer
        return list(terms.values())

    def _product(self, tokens: Tokens) -> list[Term]:
        """The terms of `a * b` or `a / b`."""
        terms: list[Term] = []
        for symbol, piece in split(tokens, ("*", "/")):
            right = self._nesting(piece)
            if symbol == "/":
                terms = _distinct(terms + self._cross(_joined(terms), right))
            else:
                terms = _distinct(terms + right + self._cross(terms, right))
        return terms

    def _nesting(self, tokens: Tokens) -> list[Term]:
        """The terms of `a %in% b`."""
        terms, *outer = (self._interaction(piece) for _, piece in split(tokens, ("%in%",)))
        for each in outer:
            terms = self._cross(terms, _joined(each))
        return terms

    def _interaction(self, tokens: Tokens) -> list[Term]:
        """The terms of `a:b`."""
        terms: list[Term] = [()]
        for _, piece in split(tokens, (":",)):
            terms = self._cross(terms, self._power(piece))
        return terms

    def _power(self, tokens: Tokens) -> list[Term]:
        """The terms of `(a + b)^2`."""
        base, *powers = (piece.tokens for piece in split(tokens, ("^", "**")))
        terms = self._atom(base)
        if not powers:
            return terms
        if len(terms) == 1:  # R would quietly fit x for x^2.
            raise InputError(f"Outside a function, ^ crosses terms. For a power, write I({spell(tokens)}).")
        power = spell(powers[0])
        if len(powers) > 1 or power not in map(str, range(1, limits.DEGREE + 1)):
            raise InputError(f"The power in {spell(tokens)!r} must be a whole number up to the limit, {limits.DEGREE}.")
        crossed = terms
        for _ in range(int(power) - 1):
            crossed = self._cross(crossed, terms)
        return crossed

    def _atom(self, tokens: Tokens) -> list[Term]:
        """The terms of one variable, of a sum in brackets, or of `.`."""
        if not tokens:
            raise InputError("The formula lacks a term before or after an operator, or between brackets.")
        if is_bracketed(tokens) and _is_calculation(inside_brackets(tokens)):
            tokens = [Token("name", "I"), *tokens]
        if is_bracketed(tokens):
            pieces = summands(inside_brackets(tokens))
            if all(spell(piece) in ("0", "1") for _, piece in pieces):
                raise InputError(f"{spell(tokens)} holds no term. Write 0 or 1 without the brackets.")
            return self._sum(pieces)
        if list(tokens) == [("name", ".")] and self.others is not None and "." not in self.scope.headers:
            if not self.others:
                raise InputError("'.' stands for the table's other columns, but it has none. Write y ~ 1.")
            self.scope.named.update(require_column(header, self.scope.headers) for header in self.others)
            return [(column_variable(header),) for header in self.others]
        if has_symbol(tokens, ("|", "||")):
            raise InputError("A random effect must be added as a term of its own, as in y ~ x + (1 + x | g).")
        if has_symbol(tokens, (*_TESTS, "!", *_REMAINDERS)):
            raise InputError(f"Wrap a calculation in I(), as in I({spell(tokens)}).")
        if len(tokens) > 1 and not is_call(tokens):
            raise InputError(f"Cannot read {spell(tokens)!r} in the formula. Join terms with + * : or /.")
        variable = parse_variable(tokens, self.scope)
        if not variable.columns:
            raise InputError(
                f"The term {variable.name} reads no column. Wrap arithmetic in I(), as in I(x / 4), "
                "and put a column's name in backticks if it is a number or has punctuation."
            )
        return [(variable,)]

    def _cross(self, left: list[Term], right: list[Term]) -> list[Term]:
        self.products += len(left) * len(right)
        if self.products > limits.PRODUCTS:
            raise InputError(f"The formula multiplies out past the limit of {limits.PRODUCTS:,} terms. Simplify it.")
        return _distinct(tuple(dict.fromkeys(first + second)) for first in left for second in right)


def _is_calculation(tokens: Tokens) -> bool:
    """Whether the loosest operator is one that means nothing between terms, as in `(visit == 4)`."""
    if has_symbol(tokens, ("|", "||")):
        return False
    is_negation = bool(tokens) and tokens[0].kind == "!"
    is_remainder = has_symbol(tokens, _REMAINDERS) and not has_symbol(tokens, ("+", "-", "*", "/"))
    return is_negation or has_symbol(tokens, _TESTS) or is_remainder


def _joined(terms: list[Term]) -> list[Term]:
    """The one product of all the terms' variables."""
    return [tuple(variable for term in terms for variable in term)]


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[Variable], Term] = {}
    for term in terms:
        if len(term) > limits.INTERACTION:
            raise InputError(f"An interaction in the formula is past the limit of {limits.INTERACTION} variables.")
        found.setdefault(frozenset(term), term)
        limits.check_size("The formula", len(found))
    return list(found.values())
