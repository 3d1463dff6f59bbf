"""What the user can say about a file, and how messages ask for it."""

import difflib
import json
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

from jaxqr.errors import InputError
from jaxqr.support.mentions import flag_of, is_for_command, mention
from jaxqr.table.strings import key, listing, tidy

Wanted = Collection[str] | Callable[[list[str]], Iterable[str]] | None
"""Some of a file's columns: their names, or a function that picks them from all the names."""

OTHER_MARK = {".": ",", ",": "."}
"""Where one of these marks parts the thousands, the other is the decimal mark."""
DATE_ORDERS = ("dmy", "mdy", "ymd")
DELIMITER_NAMES = {"tab": "\t", r"\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass
class ReadOptions:
    """The keyword arguments of `read_table`, checked and in one spelling."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header_line: int | None = None
    sheet: str | int | None = None
    date_order: str | None = None
    missing: Collection[str] = ()
    text: Wanted = ()
    columns: Wanted = None

    def __post_init__(self) -> None:
        try:
            b"0000".decode(self.encoding or "ascii", "ignore")
        except LookupError:
            raise InputError(f"{self.encoding!r} is not a text encoding. Try utf-8, utf-16 or cp1252.") from None
        self.missing = _as_strings(self.missing)
        if self.delimiter is not None:
            self.delimiter = DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if len(self.delimiter) != 1 or self.delimiter in '"\r\n':
                raise InputError(
                    f"{mention('delimiter')} must be one character, 'tab' or 'space', not {self.delimiter!r}."
                )
        if self.thousands == "space":
            self.thousands = " "
        _check_choice("decimal", self.decimal, (".", ","))
        _check_choice("thousands", self.thousands, (",", ".", " ", "'", "_"))
        _check_choice("date_order", self.date_order, DATE_ORDERS)
        if self.thousands and not self.decimal:
            self.decimal = OTHER_MARK.get(self.thousands)
        if self.decimal and self.decimal == self.thousands:
            raise InputError(f"{mention('decimal')} and {mention('thousands')} cannot both be {self.decimal!r}.")
        if self.header_line is not None and not (isinstance(self.header_line, int) and self.header_line >= 1):
            raise InputError(
                f"{mention('header_line')} must be a line number, counted from 1, not {self.header_line!r}."
            )

    def wanted(self, names: list[str]) -> set[str]:
        """Which of a file's column names to convert and check."""
        return set(names) if self.columns is None else _among(names, _listed(self.columns, names))

    def kept_as_text(self, names: list[str], *, check: bool = True) -> set[str]:
        """Which of a file's column names `text` refers to. With `check`, it must refer to no other."""
        known = {key(name): name for name in names}
        text = _listed(self.text, names)
        for name in text:
            if check and key(name) not in known:
                close = difflib.get_close_matches(key(name), known, n=1)
                advice = f"Did you mean {known[close[0]]!r}?" if close else f"The columns are {listing(names)}."
                raise InputError(f"there is no column {name!r} to keep as text. {advice}")
        return _among(names, text)


def flag(option: str, value: str | int) -> str:
    """An option as both kinds of user write it: `--decimal , (decimal="," in Python)`. The command omits the aside."""
    shell = value if re.fullmatch(r"[\w.,/=-]+", str(value)) else f'"{value}"'
    if is_for_command():
        return f"{flag_of(option)} {shell}"
    if option == "header_line":
        python = str(value)
    elif option in ("missing", "text"):
        python = json.dumps([value], ensure_ascii=False)
    else:
        python = json.dumps(value, ensure_ascii=False)
    return f"{flag_of(option)} {shell} ({option}={python} in Python)"


def choose(names: list[str], sheet: str | int | None, noun: str) -> str:
    """Pick one of a file's sheets or data frames, by name or by position from 1."""
    if not names:
        raise InputError(f"the file holds no {noun} with data.")
    if sheet is None:
        if len(names) == 1:
            return names[0]
        raise InputError(
            f"the file holds several {noun}s: {listing(names)}. Pick one, as in {flag('sheet', names[0])}."
        )
    by_position = {str(position): name for position, name in enumerate(names, start=1)}
    by_key = {key(name): name for name in names}
    by_name = {name: name for name in names}
    known = by_position | by_key | by_name  # An exact name comes before all else.
    if chosen := known.get(str(sheet)) or known.get(key(str(sheet))):
        return chosen
    raise InputError(f"there is no {noun} {sheet!r} with data. The file holds {listing(names)}.")


def _among(names: list[str], given: list[str]) -> set[str]:
    keys = set(map(key, given))
    return {name for name in names if key(name) in keys}


def _listed(wanted: Wanted, names: list[str]) -> list[str]:
    return _as_strings(wanted(list(names)) if callable(wanted) else wanted)


def _as_strings(values: Iterable[object] | None) -> list[str]:
    if isinstance(values, str | int | float):
        values = [values]
    return [] if values is None else [tidy(str(value)) for value in values]


def _check_choice(option: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{mention(option)} must be one of {listing(list(choices))}, not {value!r}.")
