"""Formula text to tokens, with brackets checked."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from jaxqr.errors import InputError
from jaxqr.formula import limits
from jaxqr.formula.vocabulary import PACKAGES

# Whatever is not punctuation belongs to a name, so every script works, combining marks and all.
_LETTER = r"""[^\s~+\-*/:^|&!=<>%(),\[\]{}'"`;@\\]"""
_TOKEN = re.compile(
    rf"""
      `(?P<quoted>[^`]+)`
    | (?P<text>"[^"]*"|'[^']*')
    | (?P<number>(?>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?))(?!\s*{_LETTER})
    | (?:{"|".join(PACKAGES)})::(?P<packaged>{_LETTER}+)
    | (?P<name>{_LETTER}+::{_LETTER}+|{_LETTER}+(?:\s+{_LETTER}+)*)
    | (?P<symbol>%in%|%/%|%%|\*\*|//|\|\||&&|[=!<>]=|[~+\-*/:^|&!=<>%(),\[\]])
    | (?P<stray>\S)
    """,
    re.VERBOSE,
)
_CLOSING = {"(": ")", "[": "]"}


class Token(NamedTuple):
    kind: str
    """One of "name", "quoted" (a name in backticks), "number", "text", or the symbol itself."""
    text: str


Tokens = Sequence[Token]


class Stretch(NamedTuple):
    """The tokens between two operators."""

    symbol: str
    """The operator before them, which is empty for the first piece."""
    tokens: Tokens


def tokenize(formula: str) -> list[Token]:
    if len(formula) > limits.CHARACTERS:
        raise InputError(f"The formula has {len(formula):,} characters; the limit is {limits.CHARACTERS:,}.")
    tokens = []
    expected = []
    for match in _TOKEN.finditer(formula):
        kind = str(match.lastgroup)
        text = match[kind]
        place = f"at character {match.start() + 1} of the formula"
        if kind == "stray":
            raise InputError(f"Cannot read {text!r} {place}. Close every quote, and put unusual names in backticks.")
        if kind == "symbol":
            kind = text
        elif kind == "packaged":
            kind = "name"
        if kind in _CLOSING:
            expected.append(_CLOSING[kind])
        elif kind in _CLOSING.values():
            if not expected or expected[-1] != kind:
                raise InputError(f"The bracket {text!r} {place} closes nothing.")
            expected.pop()
        if len(expected) > limits.NESTING:
            raise InputError(f"The formula nests brackets deeper than the limit of {limits.NESTING}.")
        tokens.append(Token(kind, text))
    if expected:
        raise InputError(f"The formula lacks a closing bracket {expected[-1]!r}.")
    return tokens


def split(tokens: Tokens, symbols: Collection[str]) -> list[Stretch]:
    """The pieces between those of `symbols` that are outside brackets, each with the symbol before it."""
    pieces = []
    start = 0
    before = ""
    for position in _outside_brackets(tokens):
        if tokens[position].kind in symbols:
            pieces.append(Stretch(before, tokens[start:position]))
            start = position + 1
            before = tokens[position].kind
    return [*pieces, Stretch(before, tokens[start:])]


def has_symbol(tokens: Tokens, symbols: Collection[str]) -> bool:
    """Whether any of the `symbols` stands outside brackets."""
    return len(split(tokens, symbols)) > 1


def is_bracketed(tokens: Tokens) -> bool:
    """Whether one pair of round brackets holds everything."""
    return bool(tokens) and tokens[0].kind == "(" and list(_outside_brackets(tokens)) == [len(tokens) - 1]


def is_call(tokens: Tokens) -> bool:
    return is_bracketed(tokens[1:]) and tokens[0].kind == "name"


def inside_brackets(tokens: Tokens) -> Tokens:
    """What a call, or one pair of round brackets, holds."""
    return tokens[2:-1] if is_call(tokens) else tokens[1:-1]


def spell(tokens: Tokens) -> str:
    """Tokens as text, for a message."""
    text = " ".join(f"`{token.text}`" if token.kind == "quoted" else token.text for token in tokens)
    return re.sub(r"(?<=[(\[]) | (?=[)\],])|(?<=\w) (?=[(\[])", "", text)


def _outside_brackets(tokens: Tokens) -> Iterator[int]:
    """The positions after which no bracket is open."""
    depth = 0
    for position, token in enumerate(tokens):
        if token.kind in _CLOSING:
            depth += 1
        elif token.kind in _CLOSING.values():
            depth -= 1
        if depth == 0:
            yield position
