"""The objects of an R file. Each is only a place in the file until it is asked for something."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from jaxqr.table.formats.r.source import NA_INTEGER
from jaxqr.table.formats.r.stream import ARRAYS, HAS_ATTRIBUTES, HAS_TAG, LINKED, Stream, Type

_SEQUENCES = {"compact_intseq": Type.INTEGER, "compact_realseq": Type.REAL}


class RObject:
    def __init__(self, stream: Stream, start: int) -> None:
        self.stream = stream
        stream.source.position = start
        if (flags := stream.integer()) & 0xFF == Type.REFERENCE:
            stream.source.position = stream.shared[(flags >> 8 or stream.integer()) - 1]
            flags = stream.integer()
        self._flags = flags
        self._contents = stream.source.position

    @cached_property
    def attributes(self) -> dict[str | None, "RObject"]:
        """Those of a vector or an S4 object."""
        kind = self._flags & 0xFF
        if kind in LINKED or not (self._flags & HAS_ATTRIBUTES or kind == Type.COMPACT):
            return {}
        self._open().skip_contents(kind)
        return dict(RObject(self.stream, self.stream.source.position).pairs())

    def get(self, attribute: str) -> Any:
        return self.attributes[attribute].value if attribute in self.attributes else None

    @property
    def type(self) -> int:
        """A vector in a package's own compact form has no type but that, and no value."""
        form, state = self._form
        return Type.CHARACTER if form == "deferred_string" else _SEQUENCES.get(form, state._flags & 0xFF)

    @property
    def length(self) -> int:
        form, state = self._form
        if form in _SEQUENCES:
            return _sequence(state)[0]
        if form == "deferred_string":
            return _deferred(state)[0].length
        return state._open().length() if self.type in (*ARRAYS, Type.CHARACTER, Type.LIST) else 0

    @cached_property
    def value(self) -> Any:
        """An array of numbers or a list of texts, and None for anything else."""
        form, state = self._form
        length = self.length
        if form in _SEQUENCES:
            self.stream.allow_unstored(length)
            _, first, step = _sequence(state)
            return (first + step * np.arange(length)).astype(ARRAYS[self.type][0])
        if form == "deferred_string":
            numbers, penalty = _deferred(state)
            is_integer = numbers.type == Type.INTEGER
            return [_spelled(each, is_integer, penalty) for each in numbers.value.tolist()]
        if (kind := self.type) != Type.CHARACTER and kind not in ARRAYS:
            return None
        state._open().length()
        if kind == Type.CHARACTER:
            return [self.stream.text() for _ in range(length)]
        array = self.stream.source.array(ARRAYS[kind][0], ARRAYS[kind][1] * length)
        return array.view(complex) if kind == Type.COMPLEX else array

    @cached_property
    def inexact(self) -> np.ndarray:
        """Which of its doubles the file does not hold to the last bit."""
        form, state = self._form
        return np.zeros(self.length, bool) if form else self.stream.source.inexact(state._open().length())

    def items(self) -> Iterator["RObject"]:
        """The elements of a list."""
        if self.type == Type.LIST:
            yield from self._following(self._form[1]._open().length())

    def pairs(self) -> Iterator[tuple[str | None, "RObject"]]:
        """The names and objects of a linked list or an environment."""
        link = self
        if self._flags & 0xFF == Type.ENVIRONMENT:
            self._open().integer()
            _, frame, table = self._following(3)
            for chain in itertools.chain([frame], table.items()):
                yield from chain.pairs() if chain._flags & 0xFF == Type.PAIRS else ()
            return
        while link._flags & 0xFF == Type.PAIRS:
            has_tag = bool(link._flags & HAS_TAG)
            link._open()
            *heads, member, link = self._following(2 + has_tag + bool(link._flags & HAS_ATTRIBUTES))
            yield heads[-1]._name() if has_tag else None, member
        if link._flags & 0xFF != Type.NULL:
            yield None, link

    def _open(self) -> Stream:
        self.stream.source.position = self._contents
        return self.stream

    def _name(self) -> str | None:
        return self._open().text() if self._flags & 0xFF == Type.SYMBOL else None

    def _following(self, count: int) -> Iterator["RObject"]:
        """The objects from the stream's present place, which the caller may move between them."""
        start = self.stream.source.position
        for number in range(count):
            if number:
                self.stream.source.position = start
                self.stream.skip()
                start = self.stream.source.position
            yield RObject(self.stream, start)

    @property
    def _form(self) -> tuple[str, "RObject"]:
        """The rule that R stored in place of a vector, and its arguments; or no rule, and the vector."""
        found = self
        while found._flags & 0xFF == Type.COMPACT:
            found._open()
            about, state = found._following(2)
            form = next(about.pairs())[1]._name() or ""
            if form in _SEQUENCES or form == "deferred_string":
                return form, state
            if not form.startswith("wrap_"):
                break
            found = next(state.items()) if state._flags & 0xFF == Type.LIST else next(state.pairs())[1]
        return "", found


def _sequence(state: RObject) -> tuple[int, int, int]:
    length, first, step = map(int, state.value)
    if length < 0:
        raise ValueError("it has a sequence of negative length")
    return length, first, step


def _deferred(state: RObject) -> tuple[RObject, int]:
    """The numbers that are to be spelled, and R's penalty on scientific notation."""
    (_, numbers), (_, penalty) = state.pairs()
    if numbers.type not in (Type.INTEGER, Type.REAL):
        raise ValueError("it has a text that is to be spelled from no number")
    return numbers, int(penalty.value[0])


def _spelled(number: Any, is_integer: bool, penalty: int) -> str | None:
    """As `as.character` would: to 15 digits, in the shorter of the two notations."""
    if is_integer:
        return None if number == NA_INTEGER else str(number)
    if not np.isfinite(number):
        return None if np.isnan(number) else "Inf" if number > 0 else "-Inf"
    scientific = np.format_float_scientific(float(f"{number:.15g}"), trim="-")
    fixed = f"{number:.0f}" if number % 1 == 0 else np.format_float_positional(float(scientific), trim="-")
    return scientific if len(fixed) > len(scientific) + penalty else fixed
