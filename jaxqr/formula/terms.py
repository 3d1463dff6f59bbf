"""The algebra of terms: + - * : / and ^ as in R."""

from collections.abc import Iterable, Sequence

from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.expressions import Variable, parse_variable
from jaxqr.formula.tokens import Tokens, is_bracketed, is_call, spell, split

Term = tuple[Variable, ...]
"""A product of variables. The empty product is the intercept."""

Summands = Sequence[tuple[str, Tokens]]


def summands(tokens: Tokens) -> Summands:
    """The pieces of a sum, each with its sign."""
    pieces = split(tokens, ("+", "-"))
    following = [sign for sign, _ in pieces[1:]] + [""]
    harmless_gaps = (("", "+"), ("", "-"), ("+", "-"))  # As in `+x`, `-1 + x` and `x + -1`.
    return [
        (sign, piece)
        for (sign, piece), after in zip(pieces, following, strict=True)
        if piece or (sign, after) not in harmless_gaps
    ]


class Expander:
    """Expands the sums of one formula, with a method for each level of precedence and one budget for them all."""

    def __init__(self, headers: Sequence[str]) -> None:
        self.headers = headers
        self.products = 0

    def expand(self, pieces: Summands, *, intercept: bool) -> tuple[Term, ...]:
        """The terms, simplest first. `intercept` says whether there is one unless the sum says otherwise."""
        rest = []
        for sign, piece in pieces:
            if list(piece) in ([("number", "0")], [("number", "1")]):
                intercept = (piece[0].text == "1") != (sign == "-")
            else:
                rest.append((sign, piece))
        return tuple(sorted([()] * intercept + self._sum(rest), key=len))

    def _sum(self, pieces: Summands) -> list[Term]:
        terms: dict[frozenset[Variable], Term] = {}
        for sign, piece in pieces:
            for term in self._product(piece):
                if sign == "-":
                    terms.pop(frozenset(term), None)
                else:
                    terms.setdefault(frozenset(term), term)
            limits.check_size("The formula", len(terms))
        return list(terms.values())

    def _product(self, tokens: Tokens) -> list[Term]:
        terms: list[Term] = []
        for symbol, piece in split(tokens, ("*", "/")):
            right = self._interaction(piece)
            if symbol == "/":
                outer = tuple(variable for term in terms for variable in term)
                terms = _distinct(terms + self._cross([outer], right))
            else:
                terms = _distinct(terms + right + self._cross(terms, right))
        return terms

    def _interaction(self, tokens: Tokens) -> list[Term]:
        terms: list[Term] = [()]
        for _, piece in split(tokens, (":",)):
            terms = self._cross(terms, self._power(piece))
        return terms

    def _power(self, tokens: Tokens) -> list[Term]:
        base, *powers = (piece for _, piece in split(tokens, ("^", "**")))
        crossed = terms = self._atom(base)
        if not powers:
            return terms
        if len(terms) == 1:  # R would quietly fit x for x^2.
            raise InputError(f"Outside a function, ^ crosses terms. For a power, write I({spell(tokens)}).")
        if len(powers) > 1 or spell(powers[0]) not in map(str, range(1, limits.DEGREE + 1)):
            raise InputError(f"The power in {spell(tokens)!r} must be a whole number up to the limit, {limits.DEGREE}.")
        for _ in range(int(powers[0][0].text) - 1):
            crossed = self._cross(crossed, terms)
        return crossed

    def _atom(self, tokens: Tokens) -> list[Term]:
        if not tokens:
            raise InputError("The formula lacks a term before or after an operator, or between brackets.")
        if is_bracketed(tokens):
            return self._sum(summands(tokens[1:-1]))
        if len(split(tokens, ("|", "||"))) > 1:
            raise InputError("A random effect must be added as a term of its own, as in y ~ x + (1 + x | g).")
        if len(split(tokens, ("==", "!=", "<", "<=", ">", ">=", "%%", "%", "&", "!"))) > 1:
            raise InputError(f"Wrap a calculation in I(), as in I({spell(tokens)}).")
        if len(tokens) > 1 and not is_call(tokens):
            raise InputError(f"Cannot read {spell(tokens)!r} in the formula. Join terms with + * : or /.")
        variable = parse_variable(tokens, self.headers)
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


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[Variable], Term] = {}
    for term in terms:
        if len(term) > limits.INTERACTION:
            raise InputError(f"An interaction in the formula is past the limit of {limits.INTERACTION} variables.")
        found.setdefault(frozenset(term), term)
        limits.check_size("The formula", len(found))
    return list(found.values())
