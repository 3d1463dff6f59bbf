"""The numbers and texts of an R file, in its binary form or in the one that `ascii = TRUE` writes."""

import math
import re
import struct

import numpy as np

NA_INTEGER = -(2**31)
_WORD = re.compile(rb"\s*(\S+)")


class _Source:
    def __init__(self, content: bytes, position: int) -> None:
        self.content = content
        self.position = position

    def expect(self, size: int) -> None:
        """Check a length that the file states. It is believed only as far as there are bytes left for it."""
        if not 0 <= size <= len(self.content) - self.position:
            raise EOFError("it ends within an object")


class Bytes(_Source):
    """The binary form of an R file."""

    def __init__(self, content: bytes, position: int, big_endian: bool) -> None:
        super().__init__(content, position)
        self.order = ">" if big_endian else "<"
        self.unpack = struct.Struct(self.order + "i").unpack_from

    def integer(self) -> int:
        self.position += 4
        return self.unpack(self.content, self.position - 4)[0]

    def skip_string(self, size: int) -> None:
        self.expect(size)
        self.position += size

    def string(self, size: int) -> bytes:
        self.skip_string(size)
        return self.content[self.position - size : self.position]

    def skip_array(self, kind: str, length: int) -> None:
        self.skip_string(length * np.dtype(kind).itemsize)

    def array(self, kind: str, length: int) -> np.ndarray:
        return np.frombuffer(self.content, self.order + kind, length, self.position).astype(kind)

    def inexact(self, length: int) -> np.ndarray:
        return np.zeros(length, bool)


class Words(_Source):
    """The ASCII form of an R file, which has a word for each number or text."""

    def word(self) -> bytes:
        match = _WORD.match(self.content, self.position)
        if match is None:
            raise EOFError("it ends within an object")
        self.position = match.end()
        return match[1]

    def integer(self) -> int:
        word = self.word()
        return NA_INTEGER if word == b"NA" else int(word)

    def real(self) -> float:
        word = self.word().decode("ascii")
        if word == "NA":
            return np.nan
        return float.fromhex(word) if "x" in word else float(word)

    def skip_string(self, size: int) -> None:
        self.expect(size)
        if size:
            self.word()

    def string(self, size: int) -> bytes:
        if not size:
            return b""
        # R's escapes are Python's, but for the one of a question mark.
        escaped = re.sub(rb"\\(.)", lambda match: b"?" if match[1] == b"?" else match[0], self.word())
        return escaped.decode("unicode_escape").encode("latin-1")

    def skip_array(self, kind: str, length: int) -> None:
        self.expect(length)
        for _ in range(length):
            self.word()

    def array(self, kind: str, length: int) -> np.ndarray:
        read = {"i4": self.integer, "f8": self.real, "u1": lambda: int(self.word(), 16)}[kind]
        return np.array([read() for _ in range(length)], kind)

    def inexact(self, length: int) -> np.ndarray:
        """Which of the next doubles share their word with another: every NaN does, and 16 digits may be too few."""
        words = [self.word().decode("ascii") for _ in range(length)]
        return np.array(list(map(_fits_two, words)), bool)


def _fits_two(word: str) -> bool:
    """Whether R writes this word for more than one double."""
    if word in ("NA", "NaN"):
        return True
    if "x" in word or "Inf" in word:
        return False
    number = float(word)
    neighbours = (math.nextafter(number, end) for end in (-math.inf, math.inf))
    return any(other != number and float(f"{other:.16g}") == number for other in neighbours)
