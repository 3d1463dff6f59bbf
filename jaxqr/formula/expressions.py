"""One variable of a formula, such as `log(baseline / 4)`, as a syntax tree of what the allow-list holds.

The tree is made of Python's `ast` nodes, which can be matched and written back as a name. Python never parses, compiles
or runs the text: `design.evaluation` walks the tree.
"""

import ast
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.derived import Derived, derive
from jaxqr.formula.names import find_column, quoted, require_column
from jaxqr.formula.tokens import Token, Tokens, spell
from jaxqr.formula.trees import columns_in, header_of
from jaxqr.formula.versions import Language
from jaxqr.formula.vocabulary import ACROSS_ROWS, CONTRASTS, FUNCTIONS, TRUTHS, VALUES, Word, advice_on


class _Operator(NamedTuple):
    precedence: int
    node: type[Any]
    """The class that stands for it in a tree."""


# R's precedence, loosest first. `%` and `//` are Python's, and bind as they do there.
OR, AND, NOT, COMPARISON, SUM, PRODUCT, SPECIAL, RANGE, SIGN, POWER = range(10)
_INFIX = {
    "|": _Operator(OR, ast.BitOr),
    "||": _Operator(OR, ast.BitOr),
    "&": _Operator(AND, ast.BitAnd),
    "&&": _Operator(AND, ast.BitAnd),
    "==": _Operator(COMPARISON, ast.Eq),
    "!=": _Operator(COMPARISON, ast.NotEq),
    "<": _Operator(COMPARISON, ast.Lt),
    "<=": _Operator(COMPARISON, ast.LtE),
    ">": _Operator(COMPARISON, ast.Gt),
    ">=": _Operator(COMPARISON, ast.GtE),
    "+": _Operator(SUM, ast.Add),
    "-": _Operator(SUM, ast.Sub),
    "*": _Operator(PRODUCT, ast.Mult),
    "/": _Operator(PRODUCT, ast.Div),
    "%": _Operator(PRODUCT, ast.Mod),
    "//": _Operator(PRODUCT, ast.FloorDiv),
    "%%": _Operator(SPECIAL, ast.Mod),
    "%/%": _Operator(SPECIAL, ast.FloorDiv),
    "%in%": _Operator(SPECIAL, ast.In),
    ":": _Operator(RANGE, ast.Slice),
    "^": _Operator(POWER, ast.Pow),
    "**": _Operator(POWER, ast.Pow),
}
_AS_IN_PYTHON = {"%%": _INFIX["%"], "%/%": _INFIX["//"], "%in%": _Operator(COMPARISON, ast.In)}
_PREFIX = {"!": _Operator(NOT, ast.Invert), "-": _Operator(SIGN, ast.USub), "+": _Operator(SIGN, ast.UAdd)}
_NAMES = ("name", "quoted")
Tree = TypeVar("Tree", bound=ast.expr)


@dataclass(frozen=True)
class Variable:
    """A column, or an expression in columns."""

    name: str
    tree: ast.expr = field(compare=False)
    columns: tuple[str, ...]


@dataclass
class Scope:
    """What the names in one formula can mean, and what reading them has met."""

    headers: Sequence[str]
    language: Language
    named: set[str] = field(default_factory=set)
    """The columns that the formula names, if only to remove them."""
    doubts: list[str] = field(default_factory=list)
    derived: dict[str, Derived] = field(default_factory=dict)


def column_variable(header: str) -> Variable:
    return Variable(header, ast.Name(quoted(header)), (header,))


def parse_variable(tokens: Tokens, scope: Scope) -> Variable:
    tree = _Parser(tokens, scope).whole()
    return Variable(header_of(tree) if isinstance(tree, ast.Name) else ast.unparse(tree), tree, columns_in(tree))


class _Parser:
    """Precedence climbing over the tokens of one variable."""

    def __init__(self, tokens: Tokens, scope: Scope) -> None:
        self.tokens = tokens
        self.scope = scope
        self.position = 0
        self.infix = _INFIX | _AS_IN_PYTHON if scope.language.python_precedence else _INFIX

    def whole(self) -> ast.expr:
        tree = self.expression(OR, depth=0)
        if self.position < len(self.tokens):
            raise self.refusal()
        return _shallow(tree)

    def expression(self, loosest: int, depth: int) -> ast.expr:
        """Read on for as long as the operators bind at least as tightly as `loosest`."""
        if depth > limits.OPERATIONS:
            raise _too_long()
        left = self.operand(depth + 1)
        last = None
        while self.peek() in self.infix and self.infix[self.peek()].precedence >= loosest:
            precedence, operator = self.infix[self.take().kind]
            if precedence == last == COMPARISON:
                raise InputError(
                    f"Comparisons cannot be chained, as in {spell(self.tokens)[:200]!r}. Join them with &."
                )
            binds_right = precedence == POWER  # a^b^c is a^(b^c), and every other operator binds to the left.
            right = self.expression(precedence if binds_right else precedence + 1, depth + 1)
            last = precedence
            if operator is ast.Slice:
                left = ast.Call(ast.Name("seq"), [left, right], [])
            elif issubclass(operator, ast.cmpop):
                left = ast.Compare(left, [operator()], [right])
            else:
                left = ast.BinOp(left, operator(), right)
        return left

    def operand(self, depth: int) -> ast.expr:
        token = self.take()
        if token.kind in _PREFIX:
            precedence, operator = _PREFIX[token.kind]
            return ast.UnaryOp(operator(), self.expression(precedence, depth))
        if token.kind in ("(", "["):
            items, keywords = self.arguments(")" if token.kind == "(" else "]", depth)
            if keywords:
                raise self.refusal()
            is_grouping = token.kind == "(" and len(items) == 1 and self.peek(-2) != ","
            return items[0] if is_grouping else ast.List(items)
        if token.kind in _NAMES and self.peek() == "(":
            function = self.function(token.text)
            self.take()
            items, keywords = self.arguments(")", depth, contrasts=function == "C")
            call = ast.Call(ast.Name(function), items, keywords)
            return derive(_shallow(call), self.scope.derived) if function in ACROSS_ROWS else call
        if token.kind in _NAMES:
            return self.name(token)
        if token.kind == "text":
            return ast.Constant(token.text[1:-1])
        if token.kind == "number":
            return _number(token.text)
        raise self.refusal()

    def arguments(self, closing: str, depth: int, contrasts: bool = False) -> tuple[list[ast.expr], list[ast.keyword]]:
        """Read a list up to its `closing` bracket. With `contrasts`, a bare word such as `contr.sum` is no column."""
        items: list[ast.expr] = []
        keywords: list[ast.keyword] = []
        while self.peek() != closing:
            key = None
            if self.peek() in _NAMES and self.peek(1) == "=":
                key = self.take().text
                self.take()
            is_word = self.peek() == "name" and self.peek(1) in (",", closing)
            if contrasts and items and is_word and self.tokens[self.position].text in CONTRASTS:
                value: ast.expr = ast.Constant(Word(self.take().text))
            else:
                value = self.expression(OR, depth)
            if key is None:
                items.append(value)
            else:
                keywords.append(ast.keyword(key, value))
            if self.peek() != closing and self.take().kind != ",":
                raise self.refusal()
        self.take()
        return items, keywords

    def name(self, token: Token) -> ast.expr:
        """The column or the value that a name stands for. In backticks, it is always a column."""
        if token.kind == "name":
            value = self.named_value(token.text)
            if value is not None:
                return value
        header = require_column(token.text, self.scope.headers)
        self.scope.named.add(header)
        return ast.Name(quoted(header))

    def named_value(self, text: str) -> ast.Constant | None:
        """The value that a bare word stands for, such as TRUE, pi or 4L. None if the word is to be a column."""
        follows_keyword = self.peek(-2) == "="
        if text in ("T", "F") and follows_keyword:
            return ast.Constant(text == "T")
        if text in TRUTHS and text not in self.scope.headers:
            return ast.Constant(TRUTHS[text])
        header = find_column(text, self.scope.headers)
        if header is not None:
            if text in VALUES and header != text and len(self.tokens) > 1:
                self.scope.doubts.append(
                    f"{text} in the formula is read as the column {header!r}, though to R it is a value. "
                    f"Write {quoted(header)} for the column, or spell the value out, as in TRUE or 3.14159."
                )
            return None
        if text in VALUES:
            return ast.Constant(VALUES[text])
        if re.fullmatch(r"[0-9]+L", text):
            return _number(text[:-1])
        if text == ".":
            raise InputError("'.' stands for the other columns only among the fixed terms. Name each column.")
        if text == "NA":
            raise InputError("A formula cannot use NA. Test with is.na(x), or empty the cells in the table.")
        return None

    def function(self, name: str) -> str:
        """The name, if the allow-list holds a function of that name. Any other is refused, with advice."""
        if name in FUNCTIONS:
            return name
        advice = advice_on(name)
        if name in ("offset", "diag"):
            raise InputError(advice)
        if any(header.startswith((f"{name}(", f"{name} (")) for header in self.scope.headers):
            advice = "Put a column name that has brackets in backticks."
        raise InputError(f"{name!r} is not one of the functions that a formula may call. {advice}")

    def peek(self, ahead: int = 0) -> str:
        """The kind of the next token, or of the one so many `ahead` of it. Past either end, the kind is empty."""
        position = self.position + ahead
        return self.tokens[position].kind if 0 <= position < len(self.tokens) else ""

    def take(self) -> Token:
        if not self.peek():
            raise self.refusal()
        self.position += 1
        return self.tokens[self.position - 1]

    def refusal(self) -> InputError:
        return InputError(
            f"Cannot read {spell(self.tokens)[:200]!r} in the formula. Join terms with + * : or /. Inside a function "
            "call, only columns, values, arithmetic, comparisons and the listed functions are allowed."
        )


def _shallow(tree: Tree) -> Tree:
    """The tree, unless it is too deep. A chain such as x + x + ... deepens it without deepening the parser."""
    layer: list[ast.AST] = [tree]
    for _ in range(limits.OPERATIONS + 2):
        layer = [child for node in layer for child in ast.iter_child_nodes(node)]
    if layer:
        raise _too_long()
    return tree


def _number(text: str) -> ast.Constant:
    if not math.isfinite(float(text)):
        raise InputError(f"The number {text[:20]} in the formula is too large.")
    return ast.Constant(int(text.lstrip("0") or 0) if text.isdigit() else float(text))


def _too_long() -> InputError:
    return InputError(f"An expression in the formula chains more than {limits.OPERATIONS} operations, the limit.")
