"""R's serialisation format: where each object ends. Nothing in it is run, and nothing is built.

The stream gives no sizes, so reaching a data frame means walking every object before it. The library rdata stops at
raw vectors, the base namespace and some byte code, all of which a workspace may hold.
"""

import codecs
import re
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from jaxqr.errors import InputError
from jaxqr.table.formats.r.source import Bytes, Words

DEEPEST = 50_000  # A formula nests once for each of its terms.
MOST_OBJECTS = 10_000_000
MOST_UNSTORED = 20_000_000
# Each object starts with an integer of flags.
TYPE_BITS = 0xFF
HAS_ATTRIBUTES = 1 << 9
HAS_TAG = 1 << 10
_IS_LATIN1 = 1 << 14
_IS_UTF8 = 1 << 15
_WALKED_ONCE = 4096  # The ends of contents with more bytes than this are remembered.
_SAVE_ALONE = "In R, save the data frame alone, without its list columns, with saveRDS or write.csv."

Walk = Iterator["Walk"]
"""A walk passes over an object, and yields a walk for each one within it. So nesting takes none of Python's stack."""


class Type(IntEnum):
    """R's codes for the types of objects, and from 238 on, those that occur only in files."""

    SYMBOL = 1
    PAIRS = 2
    CLOSURE = 3
    ENVIRONMENT = 4
    PROMISE = 5
    CALL = 6
    SPECIAL = 7
    BUILTIN = 8
    STRING = 9
    LOGICAL = 10
    INTEGER = 13
    REAL = 14
    COMPLEX = 15
    CHARACTER = 16
    DOTS = 17
    LIST = 19
    EXPRESSION = 20
    BYTE_CODE = 21
    POINTER = 22
    WEAK_REFERENCE = 23
    RAW = 24
    S4 = 25
    COMPACT = 238
    PAIRS_WITH_ATTRIBUTES = 239
    CALL_WITH_ATTRIBUTES = 240
    BASE = 241
    EMPTY = 242
    REPEAT = 243
    TO_REPEAT = 244
    PERSISTENT = 247
    PACKAGE = 248
    NAMESPACE = 249
    BASE_NAMESPACE = 250
    NO_ARGUMENT = 251
    UNBOUND = 252
    GLOBAL = 253
    NULL = 254
    REFERENCE = 255


class Element(NamedTuple):
    """One element of a vector of numbers."""

    dtype: str
    parts: int = 1
    """How many numbers of that type make the element."""


_BARE = {Type.BASE, Type.EMPTY, Type.BASE_NAMESPACE, Type.NO_ARGUMENT, Type.UNBOUND, Type.GLOBAL, Type.NULL}
LINKED = {Type.PAIRS, Type.CLOSURE, Type.PROMISE, Type.CALL, Type.DOTS}
_CODE_WITH_ATTRIBUTES = {Type.PAIRS_WITH_ATTRIBUTES, Type.CALL_WITH_ATTRIBUTES}
_CODE = {Type.PAIRS, Type.CALL, Type.REPEAT, Type.TO_REPEAT, *_CODE_WITH_ATTRIBUTES}
_SHARED = {
    Type.SYMBOL,
    Type.ENVIRONMENT,
    Type.POINTER,
    Type.WEAK_REFERENCE,
    Type.PERSISTENT,
    Type.PACKAGE,
    Type.NAMESPACE,
}
ARRAYS: dict[int, Element] = {
    Type.LOGICAL: Element("i4"),
    Type.INTEGER: Element("i4"),
    Type.REAL: Element("f8"),
    Type.COMPLEX: Element("f8", parts=2),
    Type.RAW: Element("u1"),
}


class TooLarge(InputError):
    """The file, or a column of it, is past one of the limits."""


class Stream:
    """An .rds or .RData file, walked once and found whole. `encoding` is that of unmarked text."""

    def __init__(self, content: bytes, encoding: str | None) -> None:
        header = re.match(rb"(?:RD[ABX][23]\r?\n)?([ABX])\r?\n", content)
        if header is None:
            raise ValueError("its header is not R's")
        form = header[1]
        self.source = Words(content, header.end()) if form == b"A" else Bytes(content, header.end(), form == b"X")
        self.integer = self.source.integer
        version = self.integer()
        self.integer()  # The version of R that wrote the file.
        self.integer()  # The oldest version of R that can read the file.
        native = self.source.string(self.integer()).decode("ascii") if version == 3 else None
        self.encoding = encoding or _known(native)
        self.start = self.source.position
        self.shared: list[int] = []  # Where the objects start that a reference may stand for.
        self._ends: dict[int, int] = {}
        self._objects = 0
        self._unstored = 0
        self._is_first_walk = True
        self.skip()
        self._is_first_walk = False

    def skip(self) -> None:
        """Pass over one object."""
        _finish(self._object())

    def skip_contents(self, kind: int) -> None:
        """Pass from an object's flags to its attributes."""
        _finish(self._contents(kind))

    def length(self) -> int:
        length = self.integer()
        if length == -1:  # A long vector's length follows in two halves.
            length = (self.integer() << 32) + self.integer() % 2**32
        self.source.expect(length)
        return length

    def reference(self, flags: int) -> int:
        """The number, from 1, of the shared object that is referred to. If the flags cannot hold it, it follows."""
        return flags >> 8 or self.integer()

    def text(self) -> str | None:
        """The next text, or None for NA. A stray byte becomes a surrogate, and matters only if its column is used."""
        flags = self.integer()
        size = self.integer()
        if flags & _IS_UTF8:
            encoding = "utf-8"
        elif flags & _IS_LATIN1:
            encoding = "cp1252"
        else:
            encoding = self.encoding
        text = None if size == -1 else self.source.string(size).decode(encoding, "surrogateescape")
        if flags & HAS_ATTRIBUTES:
            self.skip()
        return text

    def allow_unstored(self, count: int) -> None:
        """Call before making values that the file does not hold one by one, since its size does not bound those."""
        if self._unstored + count > MOST_UNSTORED:
            raise TooLarge(
                f"the data frame needs more than {MOST_UNSTORED:,} values that the file does not hold one by one, "
                "such as those of 1:n, which is the limit. In R, save fewer rows or columns, or use write.csv."
            )
        self._unstored += count

    def _count(self, objects: int) -> None:
        if self._is_first_walk:
            self._objects += objects
        if self._objects > MOST_OBJECTS:
            raise TooLarge(f"the file holds more than {MOST_OBJECTS:,} R objects, which is the limit. {_SAVE_ALONE}")

    def _several(self, count: int) -> Walk:
        self._count(count)
        return (self._object() for _ in range(count))

    def _object(self) -> Walk:
        start = self.source.position
        flags = self.integer()
        while flags & TYPE_BITS in LINKED:  # Links are followed in a loop, since a workspace has one for each object.
            yield from self._several(count_heads(flags) + 1)
            start = self.source.position
            flags = self.integer()
        kind = flags & TYPE_BITS
        if kind in _BARE:
            return
        if kind == Type.REFERENCE:
            if not 0 < self.reference(flags) <= len(self.shared):
                raise ValueError("it refers to an object that it lacks")
            return
        if kind in _SHARED and self._is_first_walk:
            self.shared.append(start)
        yield from self._contents(kind)
        if flags & HAS_ATTRIBUTES or kind in (Type.COMPACT, Type.ENVIRONMENT):
            yield from self._several(1)

    def _contents(self, kind: int) -> Walk:
        source = self.source
        start = source.position
        if start in self._ends:
            source.position = self._ends[start]
            return
        match kind:
            case _ if kind in ARRAYS:
                element = ARRAYS[kind]
                source.skip_array(element.dtype, element.parts * self.length())
            case Type.CHARACTER:
                yield from self._texts(self.length())
            case Type.LIST | Type.EXPRESSION:
                yield from self._several(self.length())
            case Type.SYMBOL:
                yield from self._texts(1)
            case Type.PERSISTENT | Type.PACKAGE | Type.NAMESPACE:
                self.integer()
                yield from self._texts(self.length())
            case Type.ENVIRONMENT:
                self.integer()
                yield from self._several(3)
            case Type.COMPACT | Type.POINTER:
                yield from self._several(2)
            case Type.STRING | Type.SPECIAL | Type.BUILTIN:
                size = self.integer()
                if size != -1:
                    source.skip_string(size)
            case Type.BYTE_CODE:
                self.integer()
                yield self._byte_code()
            case _ if kind not in (Type.S4, Type.WEAK_REFERENCE):
                raise ValueError(f"it has an object of the unknown type {kind}")
        if source.position - start > _WALKED_ONCE:
            self._ends[start] = source.position

    def _texts(self, count: int) -> Walk:
        # The methods are looked up once, since a column may have millions of texts.
        integer = self.integer
        skip_string = self.source.skip_string
        for _ in range(count):
            flags = integer()
            size = integer()
            if size != -1:
                skip_string(size)
            if flags & HAS_ATTRIBUTES:
                yield from self._several(1)

    def _byte_code(self) -> Walk:
        yield from self._several(1)
        for _ in range(self.integer()):
            kind = self.integer()
            yield self._byte_code() if kind == Type.BYTE_CODE else self._constant(kind)

    def _constant(self, kind: int) -> Walk:
        while kind in _CODE:
            if kind in (Type.REPEAT, Type.TO_REPEAT):
                self.integer()
                if kind == Type.REPEAT:
                    return
                kind = self.integer()
            yield from self._several(2 if kind in _CODE_WITH_ATTRIBUTES else 1)
            yield self._constant(self.integer())
            kind = self.integer()
        yield from self._several(1)


def count_heads(flags: int) -> int:
    """How many objects come before a link's member: its attributes and its tag, if it has them."""
    return (flags & (HAS_ATTRIBUTES | HAS_TAG)).bit_count()


def _finish(walk: Walk) -> None:
    """Run a walk to its end, with all the walks within it."""
    walks = [walk]
    while walks:
        inner = next(walks[-1], None)
        if inner is None:
            walks.pop()
        elif len(walks) < DEEPEST:
            walks.append(inner)
        else:
            raise TooLarge(f"the file's objects nest more than {DEEPEST:,} deep, which is the limit. {_SAVE_ALONE}")


def _known(encoding: str | None) -> str:
    """Python's name for the encoding that a file states. Under the C locale, R states ASCII for what may be UTF-8."""
    try:
        name = codecs.lookup(encoding or "utf-8").name
    except LookupError:
        return "utf-8"
    return "utf-8" if name == "ascii" else name
