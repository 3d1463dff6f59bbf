"""Bytes to text: Unicode, Western European with a warning, or the code page that the user names."""

import codecs
import math
import re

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
_WIDE = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
_WIDE_CHARACTER = re.compile(rb"\0[0-9A-Za-z]\0")  # A field that is padded with NUL has it on one side only.
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]|\A\x00")
_CODE_PAGES = (
    "cp1252 is Western European, cp1250 Central European, cp1251 Cyrillic, cp932 Japanese, gbk Chinese, cp949 Korean"
)


def decode(content: bytes, encoding: str | None) -> str:
    """The file's text, with "\\n" for every kind of line ending."""
    if known := _marked_encoding(content) or encoding:
        text = _decode_as(content, known)
    elif _WIDE_CHARACTER.search(content, 0, 2**16):
        text = _decode_wide(content)
    else:
        # charset_normalizer judges by how much a text looks like prose, and takes some tables in UTF-8 for cp1252.
        try:
            text = content.decode("utf-8")
        except UnicodeDecodeError as error:
            text = _decode_as_western(content, first_bad=error.start)
    _refuse_binary(text)
    text = text.lstrip("\ufeff")
    # Old exports end with Ctrl-Z, and pad their fields with NUL.
    text = text.rstrip("\x1a").replace("\0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    return None


def _decode_as(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        before = content[: error.start].decode(encoding, "replace")
        number = len((before + ".").splitlines())
        raise InputError(
            f"line {number} is not valid {encoding}. The file is cut short or damaged, or needs another "
            f"{flag('encoding', 'NAME')}."
        ) from None


def _decode_wide(content: bytes) -> str:
    """Read UTF-16 or UTF-32 that has no byte-order mark."""
    from charset_normalizer import from_bytes

    # Without a threshold, no reading is ruled out for being too untidy for prose.
    best = from_bytes(content, cp_isolation=_WIDE, threshold=math.inf).best()
    if best is None:
        raise InputError("this is not a text file, or it is UTF-16 that is cut short or damaged. Save it again as CSV.")
    return str(best)


def _decode_as_western(content: bytes, first_bad: int) -> str:
    """Read a file that is not UTF-8 as Western European, with a warning, since nothing in it names its code page."""
    text = content.decode("cp1252", "replace")
    _refuse_binary(text)
    number = len(content[: first_bad + 1].splitlines())
    line = content[: first_bad + 100].splitlines()[number - 1]
    shown = shorten(line.decode("cp1252", "replace"))
    # Two files joined into one would spell a level in two ways, while the line that is shown looked right.
    is_partly_utf8 = not content.decode("utf-8", "ignore").isascii()
    if is_partly_utf8 or "\ufffd" in text:
        raise InputError(
            f"line {number} is not UTF-8 ({shown}) and the encoding is unclear. Save the file as UTF-8, or name the "
            f"encoding, as in {flag('encoding', 'cp1251')}: {_CODE_PAGES}."
        ) from None
    warn(
        f"The file is not UTF-8 and was read as Western European (cp1252): line {number} is {shown}. "
        f"If that looks wrong, name the encoding, as in {flag('encoding', 'cp1250')}: {_CODE_PAGES}."
    )
    return text


def _refuse_binary(text: str) -> None:
    if _CONTROL.search(text, 0, 4096):
        raise InputError(
            "this is not a text file, nor an Excel, Parquet, Stata, SPSS, SAS or R file. Save the table as CSV."
        )
