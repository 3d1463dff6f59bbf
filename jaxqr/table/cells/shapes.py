"""A million numbers or dates have only a few shapes, such as 11.11.1111, and each needs a pattern just once."""

import re
from functools import cached_property

import numpy as np
import pandas as pd

_END = b"\0"
_DIGITS_AS_ONES = bytes.maketrans(b"0123456789", b"1" * 10)


def joined(values: list[str]) -> str:
    """One text, with a NUL between the values and none within them."""
    text = "\0".join(values)
    if text.count("\0") < len(values):
        return text
    return "\0".join(value.replace("\0", "\ufffd") for value in values)


class Shapes:
    """The values of a `joined` text, grouped by what they are apart from their digits."""

    def __init__(self, text: str) -> None:
        self.content = text.encode("ascii", "replace")
        shapes = self.content.translate(_DIGITS_AS_ONES).split(_END)
        self.codes, distinct = pd.factorize(np.fromiter(shapes, object, len(shapes)))
        self.distinct = [shape.decode() for shape in distinct]

    def matching(self, pattern: re.Pattern[str]) -> np.ndarray:
        """Which values have a shape that fits the pattern."""
        return np.array([bool(pattern.fullmatch(shape)) for shape in self.distinct])[self.codes]

    @cached_property
    def _starts(self) -> np.ndarray:
        """Where each value starts in `content`."""
        sizes = np.array([len(shape) + 1 for shape in self.distinct])[self.codes]
        return sizes.cumsum() - sizes

    def numbers(self, spans: list[tuple[int, int]]) -> np.ndarray:
        """Each value's whole number within the span given for its shape, or 0 if that is empty."""
        first, past = np.array(spans).T
        places = self._starts + first[self.codes]
        sizes = (past - first)[self.codes]
        content = np.frombuffer(self.content + _END, np.uint8)
        found = np.zeros(len(places), np.int64)
        for step in range((past - first).max()):
            digits = content.take(places + step, mode="clip") - ord("0")
            found = np.where(step < sizes, 10 * found + digits, found)
        return found
