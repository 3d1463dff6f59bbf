"""One variable of a formula, such as `log(baseline / 4)`, as a syntax tree that has passed the allow-list.

Python parses a skeleton in which every name and value is a placeholder, so its keywords and its rewriting of Unicode
never touch a user's text. Nothing is compiled or run: `evaluate` walks the tree.
"""

import ast
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.names import find_column, quoted, require_column, suggestion
from jaxqr.formula.tokens import Token, Tokens, spell
from jaxqr.formula.vocabulary import ARITHMETIC, COMPARISONS, FUNCTIONS

# Python's `and`, `or` and `not` bind as loosely as R's `&`, `|` and `!`.
_SYMBOLS = {"^": "**", "%%": "%", "%/%": "//", "%in%": "in", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_TRUTHS = {"TRUE": True, "True": True, "FALSE": False, "False": False}


@dataclass(frozen=True)
class Variable:
    """A column, or an expression in columns."""

    name: str
    tree: ast.expr = field(compare=False)
    columns: tuple[str, ...]


def header_of(node: ast.Name) -> str:
    """The column that a leaf reads."""
    return node.id[1:-1] if node.id.startswith("`") else node.id


def parse_variable(tokens: Tokens, headers: Sequence[str]) -> Variable:
    skeleton = " ".join(
        f"_{position}" if token.kind in ("name", "quoted", "number", "text") else _SYMBOLS.get(token.kind, token.kind)
        for position, token in enumerate(tokens)
    )
    reader = _Reader(tokens, headers)
    try:
        parsed = ast.parse(skeleton, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise reader.refusal() from None
    tree = reader.read(parsed, depth=0)
    name = header_of(tree) if isinstance(tree, ast.Name) else ast.unparse(tree)
    return Variable(name, tree, tuple(dict.fromkeys(reader.columns)))


class _Reader:
    """Copies the allowed parts of a skeleton into a new tree, filling in the placeholders."""

    def __init__(self, tokens: Tokens, headers: Sequence[str]) -> None:
        self.tokens, self.headers = tokens, headers
        self.columns: list[str] = []

    def read(self, node: ast.expr, depth: int) -> ast.expr:
        if depth > limits.OPERATIONS:
            raise InputError(
                f"An expression in the formula chains more than {limits.OPERATIONS} operations, the limit."
            )

        def inner(child: ast.expr) -> ast.expr:
            return self.read(child, depth + 1)

        match node:
            case ast.Name(placeholder):
                return self.leaf(int(placeholder[1:]))
            case ast.BinOp(left, operator, right) if type(operator) in ARITHMETIC:
                return ast.BinOp(inner(left), operator, inner(right))
            case ast.UnaryOp(operator, operand):
                return ast.UnaryOp(ast.Invert() if isinstance(operator, ast.Not) else operator, inner(operand))
            case ast.BoolOp(operator, values):
                join = ast.BitAnd() if isinstance(operator, ast.And) else ast.BitOr()
                parts = [self.read(value, depth + len(values)) for value in values]
                return reduce(lambda left, right: ast.BinOp(left, join, right), parts)
            case ast.Compare(left, [operator], [right]) if type(operator) in (*COMPARISONS, ast.In):
                return ast.Compare(inner(left), [operator], [inner(right)])
            case ast.List(items) | ast.Tuple(items):
                return ast.List([inner(item) for item in items])
            case ast.Call(ast.Name(placeholder), arguments, keywords) if all(keyword.arg for keyword in keywords):
                function = ast.Name(self.function(self.token(placeholder)))
                options = [ast.keyword(self.token(str(key.arg)).text, inner(key.value)) for key in keywords]
                return ast.Call(function, [inner(argument) for argument in arguments], options)
        raise self.refusal()

    def leaf(self, position: int) -> ast.expr:
        kind, text = self.tokens[position]
        if kind == "text":
            return ast.Constant(text[1:-1])
        if kind == "number":
            if not math.isfinite(float(text)):
                raise InputError(f"The number {text[:20]} in the formula is too large.")
            return ast.Constant(int(text.lstrip("0") or 0) if text.isdigit() else float(text))
        if kind == "name" and text in ("T", "F") and self.tokens[position - 1].kind == "=":
            return ast.Constant(text == "T")
        if kind == "name" and text in _TRUTHS and text not in self.headers:
            return ast.Constant(_TRUTHS[text])
        if text == "." and find_column(text, self.headers) is None:
            raise InputError("A formula cannot use '.' for all other columns. Name each covariate.")
        self.columns.append(require_column(text, self.headers))
        return ast.Name(quoted(self.columns[-1]))

    def function(self, token: Token) -> str:
        if token.text == "offset":
            raise InputError("offset() must be added as a term of its own, as in y ~ x + offset(log(time)).")
        if token.text not in FUNCTIONS:
            advice = suggestion(token.text, [*FUNCTIONS, "offset"]) or "Compute the column in the table first."
            if any(header.startswith((f"{token.text}(", f"{token.text} (")) for header in self.headers):
                advice = "Put a column name that has brackets in backticks."
            raise InputError(f"{token.text!r} is not one of the functions that a formula may call. {advice}")
        return token.text

    def token(self, placeholder: str) -> Token:
        return self.tokens[int(placeholder[1:])]

    def refusal(self) -> InputError:
        return InputError(
            f"Cannot read {spell(self.tokens)[:200]!r} in the formula. Join terms with + * : or /. Inside a function "
            "call, only columns, values, arithmetic, comparisons and the listed functions are allowed."
        )
