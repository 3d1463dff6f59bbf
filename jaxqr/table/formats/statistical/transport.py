"""The records of a SAS transport file. Its reader takes whatever follows the headers for rows, up to any end."""

import re
from itertools import pairwise

from jaxqr.errors import InputError, warn
from jaxqr.table.options import choose

_RECORD = 80
_LIBRARY = 3 * _RECORD  # The headers of the whole file, which those of each table follow.
_AGAIN = "Copy or export it again."


def one_table(content: bytes, wanted: str | int | None) -> bytes:
    """The file with only the chosen one of its tables, checked for a cut."""
    if len(content) % _RECORD:
        raise InputError(f"this SAS transport file is cut short: it ends within one of its 80-byte records. {_AGAIN}")
    starts = _headers(content, b"MEMBER|MEMBV8")
    if len(starts) > 1:
        tables = {_name(content[start:end]): slice(start, end) for start, end in pairwise([*starts, len(content)])}
        content = content[:_LIBRARY] + content[tables[choose(list(tables), wanted, "table")]]
    _warn_of_cut(content)
    return content


def _headers(content: bytes, names: bytes) -> list[int]:
    """Where the header records of these names start."""
    matches = re.finditer(rb"HEADER RECORD\*{7}(?:%b) *HEADER RECORD!{7}" % names, content)
    return [match.start() for match in matches if not match.start() % _RECORD]


def _name(table: bytes) -> str:
    start = 2 * _RECORD + 8
    is_version_8 = b"MEMBV8" in table[:_RECORD]
    length = 32 if is_version_8 else 8
    return table[start : start + length].decode("latin-1").strip()


def _row_width(content: bytes, header: int) -> int:
    """The bytes in a row, from the descriptions of the columns that follow the record at `header`."""
    description_size = int(content[_LIBRARY + 74 : _LIBRARY + 78])
    columns = int(content[header + 53 : header + 58])
    first = header + _RECORD
    descriptions = range(first, first + columns * description_size, description_size)
    return sum(int.from_bytes(content[start + 4 : start + 6]) for start in descriptions)


def _warn_of_cut(content: bytes) -> None:
    """Warn if more than blanks follows the last row, or if there are fewer rows than a file of version 8 states."""
    described = _headers(content, b"NAMESTR|NAMSTV8")
    data = _headers(content, b"OBS|OBSV8")
    if not described or not data:
        raise InputError(f"this SAS transport file is damaged or cut short: it ends before its rows. {_AGAIN}")
    data_header = data[0]
    data_size = len(content) - data_header - _RECORD
    rows, rest = divmod(data_size, _row_width(content, described[0]) or 1)
    stated = re.match(rb" *(\d+) ", content[data_header + 48 : data_header + 64])
    if stated and int(stated[1]) > rows:
        warn(f"This SAS transport file is cut short: it has {rows:,} of its {int(stated[1]):,} rows. {_AGAIN}")
    elif rest >= _RECORD or content[len(content) - rest :].strip(b" "):
        warn(f"This SAS transport file is cut short: it ends within row {rows + 1:,}, and the rest are lost. {_AGAIN}")
