"""R's serialisation format: where each object ends. Nothing in it is run, and nothing is built.

The stream gives no sizes, so reaching a data frame means walking every object before it. The library rdata stops at
raw vectors, the base namespace and some byte code, all of which a workspace may hold.
"""

import codecs
import re
from collections.abc import Iterator
from enum import IntEnum

from jaxqr.errors import InputError
from jaxqr.table.formats.r.source import Bytes, Words

DEEPEST = 50_000  # A formula nests once for each of its terms.
MOST_OBJECTS = 10_000_000
MOST_UNSTORED = 20_000_000
HAS_ATTRIBUTES = 1 << 9
HAS_TAG = 1 << 10
_IS_LATIN1 = 1 << 14
_IS_UTF8 = 1 << 15
_WALKED_ONCE = 4096  # The ends of contents with more bytes than this are remembered.
_SAVE_ALONE = "In R, save the data frame alone, without its list columns, with saveRDS or write.csv."

Walk = Iterator["Walk"]
"""Passes over an object, and yields a walk for each one within it. So nesting takes no room on Python's stack."""


class Type(IntEnum):
    SYMBOL, PAIRS, CLOSURE, ENVIRONMENT, PROMISE, CALL, SPECIAL, BUILTIN, STRING, LOGICAL = range(1, 11)
    INTEGER, REAL, COMPLEX, CHARACTER, DOTS = range(13, 18)
    LIST, EXPRESSION, BYTE_CODE, POINTER, WEAK_REFERENCE, RAW, S4 = range(19, 26)
    COMPACT, PAIRS_WITH_ATTRIBUTES, CALL_WITH_ATTRIBUTES, BASE, EMPTY, REPEAT, TO_REPEAT = range(238, 245)
    PERSISTENT, PACKAGE, NAMESPACE, BASE_NAMESPACE, NO_ARGUMENT, UNBOUND, GLOBAL, NULL, REFERENCE = range(247, 256)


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
# The NumPy type of each vector of numbers, and how many of them make an element.
ARRAYS: dict[int, tuple[str, int]] = {
    Type.LOGICAL: ("i4", 1),
    Type.INTEGER: ("i4", 1),
    Type.REAL: ("f8", 1),
    Type.COMPLEX: ("f8", 2),
    Type.RAW: ("u1", 1),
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
        version, _, _ = (self.integer() for _ in range(3))
        native = self.source.string(self.integer()).decode("ascii") if version == 3 else None
        self.encoding = encoding or _known(native)
        self.start = self.source.position
        self.shared: list[int] = []  # Where the objects start that a reference may stand for.
        self._ends: dict[int, int] = {}
        self._objects = self._unstored = 0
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
        if (length := self.integer()) == -1:
            length = (self.integer() << 32) + self.integer() % 2**32
        self.source.expect(length)
        return length

    def text(self) -> str | None:
        """A byte that is not of the encoding becomes a surrogate, and matters only if its column is used."""
        flags = self.integer()
        size = self.integer()
        encoding = "utf-8" if flags & _IS_UTF8 else "cp1252" if flags & _IS_LATIN1 else self.encoding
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
        self._objects += objects * self._is_first_walk
        if self._objects > MOST_OBJECTS:
            raise TooLarge(f"the file holds more than {MOST_OBJECTS:,} R objects, which is the limit. {_SAVE_ALONE}")

    def _several(self, count: int) -> Walk:
        self._count(count)
        return (self._object() for _ in range(count))

    def _object(self) -> Walk:
        start = self.source.position
        flags = self.integer()
        while flags & 0xFF in LINKED:  # In a loop, since a workspace has a link for each object.
            yield from self._several(1 + bool(flags & HAS_ATTRIBUTES) + bool(flags & HAS_TAG))
            start = self.source.position
            flags = self.integer()
        if (kind := flags & 0xFF) in _BARE:
            return
        if kind == Type.REFERENCE:
            if not 0 < (flags >> 8 or self.integer()) <= len(self.shared):
                raise ValueError("it refers to an object that it lacks")
            return
        if kind in _SHARED and self._is_first_walk:
            self.shared.append(start)
        yield from self._contents(kind)
        if flags & HAS_ATTRIBUTES or kind in (Type.COMPACT, Type.ENVIRONMENT):
            yield from self._several(1)

    def _contents(self, kind: int) -> Walk:
        source = self.source
        start = self.source.position
        if start in self._ends:
            source.position = self._ends[start]
            return
        match kind:
            case _ if kind in ARRAYS:
                source.skip_array(ARRAYS[kind][0], ARRAYS[kind][1] * self.length())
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
                if (size := self.integer()) != -1:
                    source.skip_string(size)
            case Type.BYTE_CODE:
                self.integer()
                yield self._byte_code()
            case _ if kind not in (Type.S4, Type.WEAK_REFERENCE):
                raise ValueError(f"it has an object of the unknown type {kind}")
        if source.position - start > _WALKED_ONCE:
            self._ends[start] = source.position

    def _texts(self, count: int) -> Walk:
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
            yield self._byte_code() if (kind := self.integer()) == Type.BYTE_CODE else self._constant(kind)

    def _constant(self, kind: int) -> Walk:
        while kind in _CODE:
            if kind in (Type.REPEAT, Type.TO_REPEAT):
                self.integer()
                if kind == Type.REPEAT:
                    return
                kind = self.integer()
            yield from self._several(1 + (kind in _CODE_WITH_ATTRIBUTES))
            yield self._constant(self.integer())
            kind = self.integer()
        yield from self._several(1)


def _finish(walk: Walk) -> None:
    walks = [walk]
    while walks:
        if (inner := next(walks[-1], None)) is None:
            walks.pop()
        elif len(walks) < DEEPEST:
            walks.append(inner)
        else:
            raise TooLarge(f"the file's objects nest more than {DEEPEST:,} deep, which is the limit. {_SAVE_ALONE}")


def _known(encoding: str | None) -> str:
    """Under the C locale, R claims ASCII for what is mostly UTF-8."""
    try:
        name = codecs.lookup(encoding or "utf-8").name
    except LookupError:
        return "utf-8"
    return "utf-8" if name == "ascii" else name
