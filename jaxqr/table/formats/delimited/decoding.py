"""Bytes to text."""

import codecs
import re

import numpy as np

from jaxqr.errors import InputError, warn
from jaxqr.table.options import flag
from jaxqr.table.strings import shorten

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]|\A\x00")
_BINARY = "this is not a text file, nor an Excel, Parquet, Stata, SPSS, SAS or R file. Save the table as CSV."
# Western text has its accents singly, or in pairs within a word. Other scripts run on; other code pages put symbols
# inside words.
_NOT_WESTERN = re.compile(
    rb"[\x81\x8d\x8f\x90\x9d]|[\xc0-\xff]{4}|(?<![A-Za-z\x80-\xff])[\x80-\x9f\xa1-\xff]{2,}(?![A-Za-z\x80-\xff])"
    rb"|[A-Za-z][\x81-\x84\x86-\x89\xa1-\xa9\xaf\xb3\xb9\xbc-\xbf][a-z]"
)


def decode(content: bytes, encoding: str | None) -> str:
    """The file's text, with "\\n" for every kind of line ending."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(content)
    try:
        text = content.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        if known:
            line = len((content[: error.start].decode(known, "replace") + ".").splitlines())
            raise InputError(
                f"line {line} is not valid {known}. The file is cut short or damaged, or needs another "
                f"{flag('encoding', 'NAME')}."
            ) from None
        text = _decode_code_page(content, error.start)
    if _CONTROL.search(text, 0, 4096):
        raise InputError(_BINARY)
    # Old exports pad their fields with NUL and end with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\0", " ").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(content: bytes) -> str | None:
    """Digits and delimiters leave a zero in every other byte."""
    start = content[:4096]
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > max(len(start) / 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _around_accents(content: bytes) -> bytes:
    """The bytes past ASCII and their neighbours, which are all that tells of a code page."""
    codes = np.frombuffer(content, np.uint8)
    is_high = np.pad(codes > 127, 1)
    return codes[is_high[:-2] | is_high[1:-1] | is_high[2:]].tobytes()


def _decode_code_page(content: bytes, first_bad: int) -> str:
    """Nothing in a file names its code page: take Western European where the bytes fit it, and say so."""
    if _CONTROL.search(content[:4096].decode("latin-1")):
        raise InputError(_BINARY)
    number = len(content[: first_bad + 1].splitlines())
    shown = shorten(content[: first_bad + 100].splitlines()[number - 1].decode("cp1252", "replace"))
    accents = _around_accents(content)
    if _NOT_WESTERN.search(accents) or not accents.decode("utf-8", "ignore").isascii():
        raise InputError(
            f"line {number} is not UTF-8 ({shown}) and the encoding is unclear. Save the file as UTF-8, or name the "
            f"encoding, as in {flag('encoding', 'cp1251')}: cp1252 is Western European, cp1250 Central European, "
            "cp1251 Cyrillic, cp932 Japanese, gbk Chinese, cp949 Korean."
        )
    warn(
        f"The file is not UTF-8 and was read as Western European (cp1252): line {number} is {shown}. "
        f"If that looks wrong, name the encoding, as in {flag('encoding', 'cp1250')}."
    )
    return content.decode("cp1252")
