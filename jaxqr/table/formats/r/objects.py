"""The objects of an R file. Each is only a place in the file until it is asked for something."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxqr.table.formats.r.source import NA_INTEGER
from jaxqr.table.formats.r.stream import ARRAYS, HAS_ATTRIBUTES, HAS_TAG, LINKED, TYPE_BITS, Stream, Type, count_heads

_SEQUENCES = {"compact_intseq": Type.INTEGER, "compact_realseq": Type.REAL}
_DEFERRED_TEXT = "deferred_string"


class _Form(NamedTuple):
    """How R stored a vector: whole, or as a rule that makes it, such as the one for 1:n."""

    rule: str
    """The rule's name, which is empty for a vector that is stored whole."""
    state: "RObject"
    """The rule's arguments, or the vector itself."""


class _Sequence(NamedTuple):
    length: int
    first: int
    step: int


class _DeferredText(NamedTuple):
    """Numbers that R had yet to spell as text."""

    numbers: "RObject"
    penalty: int
    """R's penalty on scientific notation, its option `scipen`."""


class RObject:
    def __init__(self, stream: Stream, start: int) -> None:
        self.stream = stream
        stream.source.position = start
        flags = stream.integer()
        if flags & TYPE_BITS == Type.REFERENCE:
            stream.source.position = stream.shared[stream.reference(flags) - 1]
            flags = stream.integer()
        self._flags = flags
        self._stored_type = flags & TYPE_BITS
        self._contents = stream.source.position

    @cached_property
    def attributes(self) -> dict[str | None, "RObject"]:
        """The attributes of a vector or an S4 object, by name."""
        has_attributes = self._flags & HAS_ATTRIBUTES or self._stored_type == Type.COMPACT
        if self._stored_type in LINKED or not has_attributes:
            return {}
        self._open().skip_contents(self._stored_type)
        return dict(RObject(self.stream, self.stream.source.position).pairs())

    def get(self, attribute: str) -> Any:
        """An attribute's value, or None."""
        return self.attributes[attribute].value if attribute in self.attributes else None

    @property
    def type(self) -> int:
        """The object's `Type`. A vector in a package's own compact form stays `COMPACT`, and has no value."""
        rule, state = self._form
        if rule == _DEFERRED_TEXT:
            return Type.CHARACTER
        return _SEQUENCES.get(rule, state._stored_type)

    @property
    def length(self) -> int:
        rule, state = self._form
        if rule in _SEQUENCES:
            return _sequence(state).length
        if rule == _DEFERRED_TEXT:
            return _deferred(state).numbers.length
        return state._open().length() if self.type in (*ARRAYS, Type.CHARACTER, Type.LIST) else 0

    @cached_property
    def value(self) -> Any:
        """An array of numbers or a list of texts, and None for anything else."""
        rule, state = self._form
        length = self.length
        kind = self.type
        if rule in _SEQUENCES:
            self.stream.allow_unstored(length)
            sequence = _sequence(state)
            return (sequence.first + sequence.step * np.arange(length)).astype(ARRAYS[kind].dtype)
        if rule == _DEFERRED_TEXT:
            numbers, penalty = _deferred(state)
            is_integer = numbers.type == Type.INTEGER
            return [_spelled(each, is_integer, penalty) for each in numbers.value.tolist()]
        if kind != Type.CHARACTER and kind not in ARRAYS:
            return None
        state._open().length()  # The elements follow the length.
        if kind == Type.CHARACTER:
            return [self.stream.text() for _ in range(length)]
        element = ARRAYS[kind]
        array = self.stream.source.array(element.dtype, element.parts * length)
        return array.view(complex) if kind == Type.COMPLEX else array

    @cached_property
    def inexact(self) -> np.ndarray:
        """Which of a vector's doubles the file does not hold to the last bit."""
        rule, state = self._form
        if rule:
            return np.zeros(self.length, bool)
        length = state._open().length()
        return self.stream.source.inexact(length)

    def items(self) -> Iterator["RObject"]:
        """The elements of a list."""
        if self.type == Type.LIST:
            length = self._form.state._open().length()
            yield from self._following(length)

    def pairs(self) -> Iterator[tuple[str | None, "RObject"]]:
        """The names and objects of a linked list or an environment."""
        if self._stored_type == Type.ENVIRONMENT:
            self._open().integer()  # Whether the environment is locked.
            _parent, frame, hash_table = self._following(3)
            for chain in itertools.chain([frame], hash_table.items()):
                if chain._stored_type == Type.PAIRS:
                    yield from chain.pairs()
            return
        link = self
        while link._stored_type == Type.PAIRS:
            link._open()
            *heads, member, next_link = self._following(count_heads(link._flags) + 2)
            name = heads[-1]._name() if link._flags & HAS_TAG else None
            yield name, member
            link = next_link
        if link._stored_type != Type.NULL:
            yield None, link

    def _open(self) -> Stream:
        """Move the stream to this object's contents."""
        self.stream.source.position = self._contents
        return self.stream

    def _name(self) -> str | None:
        return self._open().text() if self._stored_type == Type.SYMBOL else None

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
    def _form(self) -> _Form:
        found = self
        while found._stored_type == Type.COMPACT:
            found._open()
            about, state = found._following(2)
            rule = _first_member(about)._name() or ""
            if rule in _SEQUENCES or rule == _DEFERRED_TEXT:
                return _Form(rule, state)
            if not rule.startswith("wrap_"):
                break
            # A wrapper's state starts with the vector that it wraps.
            found = next(state.items()) if state._stored_type == Type.LIST else _first_member(state)
        return _Form("", found)


def _first_member(linked: RObject) -> RObject:
    _, member = next(linked.pairs())
    return member


def _sequence(state: RObject) -> _Sequence:
    length, first, step = map(int, state.value)
    if length < 0:
        raise ValueError("it has a sequence of negative length")
    return _Sequence(length, first, step)


def _deferred(state: RObject) -> _DeferredText:
    (_, numbers), (_, penalty) = state.pairs()
    if numbers.type not in (Type.INTEGER, Type.REAL):
        raise ValueError("it has a text that is to be spelled from no number")
    return _DeferredText(numbers, int(penalty.value[0]))


def _spelled(number: Any, is_integer: bool, penalty: int) -> str | None:
    """Spell a number as `as.character` would: to 15 digits, in the shorter of the two notations."""
    if is_integer:
        return None if number == NA_INTEGER else str(number)
    if np.isnan(number):
        return None
    if np.isinf(number):
        return "Inf" if number > 0 else "-Inf"
    scientific = np.format_float_scientific(float(f"{number:.15g}"), trim="-")
    fixed = f"{number:.0f}" if number % 1 == 0 else np.format_float_positional(float(scientific), trim="-")
    return scientific if len(fixed) > len(scientific) + penalty else fixed
