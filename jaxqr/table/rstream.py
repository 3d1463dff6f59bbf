"""R's serialisation format as a tree of plain objects. Nothing in it is run.

The stream gives no sizes, so reaching a data frame means walking every object before it. The library rdata stops at
raw vectors, the base namespace and some byte code, all of which a workspace may hold.
"""

import codecs
import re
import struct
import sys
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

NA_INTEGER = -(2**31)
_DEEPEST = 50_000  # A formula nests once for each of its terms.
_HAS_ATTRIBUTES, _HAS_TAG, _IS_LATIN1, _IS_UTF8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15


class Type(IntEnum):
    SYMBOL, PAIRS, CLOSURE, ENVIRONMENT, PROMISE, CALL, SPECIAL, BUILTIN, STRING, LOGICAL = range(1, 11)
    INTEGER, REAL, COMPLEX, CHARACTER, DOTS = range(13, 18)
    LIST, EXPRESSION, BYTE_CODE, POINTER, WEAK_REFERENCE, RAW, S4 = range(19, 26)
    COMPACT, PAIRS_WITH_ATTRIBUTES, CALL_WITH_ATTRIBUTES, BASE, EMPTY, REPEAT, TO_REPEAT = range(238, 245)
    PERSISTENT, PACKAGE, NAMESPACE, BASE_NAMESPACE, NO_ARGUMENT, UNBOUND, GLOBAL, NULL, REFERENCE = range(247, 256)


_BARE = {Type.BASE, Type.EMPTY, Type.BASE_NAMESPACE, Type.NO_ARGUMENT, Type.UNBOUND, Type.GLOBAL, Type.NULL}
_LINKED = {Type.PAIRS, Type.CLOSURE, Type.PROMISE, Type.CALL, Type.DOTS}
_CODE_WITH_ATTRIBUTES = {Type.PAIRS_WITH_ATTRIBUTES, Type.CALL_WITH_ATTRIBUTES}
_CODE = {Type.PAIRS, Type.CALL, Type.REPEAT, Type.TO_REPEAT, *_CODE_WITH_ATTRIBUTES}


@dataclass
class RObject:
    """`value` is an array, a list of texts or objects, or for pairs and environments a list of (name, object)."""

    type: int
    value: Any = None
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    def get(self, attribute: str) -> Any:
        return self.attributes[attribute].value if attribute in self.attributes else None


def parse(content: bytes, encoding: str | None) -> RObject:
    """The object of an .rds file, or the named objects of an .RData file. `encoding` is that of unmarked text."""
    start = re.match(rb"(?:RD[ABX][23]\r?\n)?([ABX])\r?\n", content)
    if start is None:
        raise ValueError("its header is not R's")
    source = _Words(content[start.end() :]) if start[1] == b"A" else _Bytes(content, start.end(), start[1] == b"X")
    version, _, _ = (source.integer() for _ in range(3))
    native = source.string(source.integer()).decode("ascii") if version == 3 else None
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _DEEPEST))
    try:
        return _Walker(source, encoding or _known(native)).item()
    finally:
        sys.setrecursionlimit(limit)


def _known(encoding: str | None) -> str:
    """Under the C locale, R claims ASCII for what is mostly UTF-8."""
    try:
        name = codecs.lookup(encoding or "utf-8").name
    except LookupError:
        return "utf-8"
    return "utf-8" if name == "ascii" else name


class _Bytes:
    def __init__(self, content: bytes, position: int, big_endian: bool) -> None:
        self.content, self.position, self.order = content, position, ">" if big_endian else "<"
        self.unpack = struct.Struct(self.order + "i").unpack_from

    def integer(self) -> int:
        self.position += 4
        return self.unpack(self.content, self.position - 4)[0]

    def string(self, size: int) -> bytes:
        self.position += size
        if size < 0 or self.position > len(self.content):
            raise EOFError("it ends within an object")
        return self.content[self.position - size : self.position]

    def array(self, kind: str, length: int) -> np.ndarray:
        return np.frombuffer(self.string(length * int(kind[1])), self.order + kind).astype(kind)


class _Words:
    """The form that `ascii = TRUE` writes: a word for each number or text."""

    def __init__(self, content: bytes) -> None:
        self.words = iter(content.split())

    def word(self) -> bytes:
        if (word := next(self.words, None)) is None:
            raise EOFError("it ends within an object")
        return word

    def integer(self) -> int:
        return NA_INTEGER if (word := self.word()) == b"NA" else int(word)

    def real(self) -> float:
        word = self.word().decode("ascii")
        return np.nan if word == "NA" else float.fromhex(word) if "x" in word else float(word)

    def string(self, size: int) -> bytes:
        escaped = re.sub(rb"\\(.)", lambda match: b"?" if match[1] == b"?" else match[0], self.word() if size else b"")
        return escaped.decode("unicode_escape").encode("latin-1")

    def array(self, kind: str, length: int) -> np.ndarray:
        read = {"i4": self.integer, "f8": self.real, "u1": lambda: int(self.word(), 16)}[kind]
        return np.array([read() for _ in range(length)], kind)


class _Walker:
    def __init__(self, source: _Bytes | _Words, encoding: str) -> None:
        self.source, self.integer, self.encoding = source, source.integer, encoding
        self.seen: list[RObject] = []

    def item(self, flags: int | None = None) -> RObject:
        flags = self.integer() if flags is None else flags
        found = RObject(kind := flags & 0xFF)
        if kind in _BARE:
            return found
        if kind in _LINKED:
            return self._pairs(found, flags)
        match kind:
            case Type.REFERENCE:
                return self.seen[(flags >> 8 or self.integer()) - 1]
            case Type.SYMBOL:
                found.value = self._text(self.integer())
                self.seen.append(found)
            case Type.PERSISTENT | Type.PACKAGE | Type.NAMESPACE:
                self.integer()
                found.value = self._vector(Type.CHARACTER)
                self.seen.append(found)
            case Type.ENVIRONMENT:
                self.integer()
                self.seen.append(found)  # Before its contents, which may refer to it.
                _, frame, table, _ = [self.item() for _ in range(4)]
                found.value = [pair for chain in (frame, *(table.value or ())) for pair in chain.value or ()]
            case Type.COMPACT:
                found = _expanded(self.item().value[0][1].value, self.item())
                found.attributes = self._attributes()
            case Type.STRING:
                found.value = self._text(flags)
            case _:
                found.value = self._contents(found)
                if flags & _HAS_ATTRIBUTES:
                    found.attributes = self._attributes()
        return found

    def _contents(self, found: RObject) -> Any:
        match found.type:
            case Type.POINTER | Type.WEAK_REFERENCE:
                self.seen.append(found)
                for _ in range(2 * (found.type == Type.POINTER)):
                    self.item()
            case Type.SPECIAL | Type.BUILTIN:
                self.source.string(self.integer())
            case Type.BYTE_CODE:
                self.integer()
                self._skip_byte_code()
            case kind if kind != Type.S4:
                return self._vector(kind)
        return None

    def _vector(self, kind: int) -> Any:
        if (length := self.integer()) == -1:
            length = (self.integer() << 32) + self.integer() % 2**32
        match kind:
            case Type.LOGICAL | Type.INTEGER:
                return self.source.array("i4", length)
            case Type.REAL:
                return self.source.array("f8", length)
            case Type.COMPLEX:
                return self.source.array("f8", 2 * length).view(complex)
            case Type.RAW:
                return self.source.array("u1", length)
            case Type.CHARACTER:
                return [self._text(self.integer()) for _ in range(length)]
            case Type.LIST | Type.EXPRESSION:
                return [self.item() for _ in range(length)]
        raise ValueError(f"it has an object of the unknown type {kind}")

    def _text(self, flags: int) -> str | None:
        """A byte that is not of the encoding becomes a surrogate, and matters only if its column is used."""
        if (size := self.integer()) == -1:
            return None
        encoding = "utf-8" if flags & _IS_UTF8 else "cp1252" if flags & _IS_LATIN1 else self.encoding
        text = self.source.string(size).decode(encoding, "surrogateescape")
        if flags & _HAS_ATTRIBUTES:
            self.item()
        return text

    def _attributes(self) -> dict[str, RObject]:
        return dict(self.item().value or ())

    def _pairs(self, found: RObject, flags: int) -> RObject:
        """A linked list, read in a loop: a workspace has a link for each object."""
        found.value = []
        while flags & 0xFF in _LINKED:
            if flags & _HAS_ATTRIBUTES:
                self.item()
            tag = self.item() if flags & _HAS_TAG else None
            found.value.append((tag.value if tag and tag.type == Type.SYMBOL else None, self.item()))
            flags = self.integer()
        if (last := self.item(flags)).type != Type.NULL:
            found.value.append((None, last))
        return found

    def _skip_byte_code(self) -> None:
        self.item()
        for _ in range(self.integer()):
            if (kind := self.integer()) == Type.BYTE_CODE:
                self._skip_byte_code()
            else:
                self._skip_constant(kind)

    def _skip_constant(self, kind: int) -> None:
        while kind in _CODE:
            if kind in (Type.REPEAT, Type.TO_REPEAT):
                self.integer()
                if kind == Type.REPEAT:
                    return
                kind = self.integer()
            for _ in range(1 + (kind in _CODE_WITH_ATTRIBUTES)):
                self.item()
            self._skip_constant(self.integer())
            kind = self.integer()
        self.item()


def _expanded(form: str, state: RObject) -> RObject:
    """A vector that R stored as the rule that makes it. One of a package's own forms has no value."""
    if form in ("compact_intseq", "compact_realseq"):
        length, first, step = state.value
        kind = Type.INTEGER if form == "compact_intseq" else Type.REAL
        return RObject(kind, range(int(first), int(first + length * step), int(step)))
    if form.startswith("wrap_"):
        wrapped = state.value[0] if state.type == Type.LIST else state.value[0][1]
        return RObject(wrapped.type, wrapped.value)
    if form == "deferred_string":
        (_, numbers), (_, penalty) = state.value
        is_integer = numbers.type == Type.INTEGER
        return RObject(Type.CHARACTER, [_spelled(each, is_integer, penalty.value[0]) for each in numbers.value])
    return RObject(Type.COMPACT)


def _spelled(number: Any, is_integer: bool, penalty: int) -> str | None:
    """As `as.character` would: to 15 digits, in the shorter of the two notations."""
    if is_integer:
        return None if number == NA_INTEGER else str(number)
    if not np.isfinite(number):
        return None if np.isnan(number) else "Inf" if number > 0 else "-Inf"
    scientific = np.format_float_scientific(float(f"{number:.15g}"), trim="-")
    fixed = f"{number:.0f}" if number % 1 == 0 else np.format_float_positional(float(scientific), trim="-")
    return scientific if len(fixed) > len(scientific) + penalty else fixed
