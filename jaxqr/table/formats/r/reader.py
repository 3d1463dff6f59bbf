"""The data frame of an .rds or .RData file. Other objects are passed over."""

import itertools
from collections.abc import Iterator

from jaxqr.errors import InputError
from jaxqr.table.formats.file import File
from jaxqr.table.formats.r.columns import MOST_COLUMNS, check_width, classes_of, read_column
from jaxqr.table.formats.r.objects import RObject
from jaxqr.table.formats.r.source import NA_INTEGER
from jaxqr.table.formats.r.stream import Stream, TooLarge, Type
from jaxqr.table.options import ReadOptions, choose
from jaxqr.table.stored import Stored

DEEPEST_FRAME = 20


def read_r(file: File, options: ReadOptions) -> list[Stored]:
    stream = Stream(file.content, options.encoding)
    found = RObject(stream, stream.start)
    if not _is_frame(found):
        frames = _frames_within(found)
        if not frames:
            raise InputError("the file holds no data frame. In R, save as.data.frame(x).")
        found = frames[choose(list(frames), options.sheet, "data frame")]
    unread = _columns(found, _count_rows(found), prefix="", depth=0)
    columns = list(itertools.islice(unread, MOST_COLUMNS + 1))
    check_width(len(columns))
    own = {name for name, _ in _members(found)}
    # The part of a matrix gives way to a column of the same name.
    return [column for name, column in columns if column.name == name or column.name not in own]


def _is_frame(found: RObject) -> bool:
    return found.type == Type.LIST and "data.frame" in classes_of(found)


def _frames_within(found: RObject) -> dict[str, RObject]:
    members = _members(found) if found.type == Type.LIST else found.pairs()
    return {name: each for name, each in members if name and _is_frame(each)}


def _members(found: RObject) -> Iterator[tuple[str, RObject]]:
    """The names and elements of a list. An element without a name is called by its position, as V3."""
    names = itertools.chain(found.get("names") or (), itertools.repeat(None))
    for position, (member, name) in enumerate(zip(found.items(), names, strict=False), start=1):
        yield name or f"V{position}", member


def _count_rows(frame: RObject) -> int:
    names = frame.attributes.get("row.names")
    if names is None:
        return next((first.length for first in frame.items()), 0)
    if names.length == 2:  # R stores the row names 1 to n as NA and -n.
        first, count = names.value
        if first == NA_INTEGER:
            return abs(int(count))
    return names.length


def _columns(frame: RObject, rows: int, prefix: str, depth: int) -> Iterator[tuple[str, Stored]]:
    """Each column, after the name of the member that holds it. Inner columns are named as by `write.csv`."""
    check_width(frame.length)
    if depth > DEEPEST_FRAME:
        raise TooLarge(f"data frames nest more than {DEEPEST_FRAME} deep, which is the limit. In R, use write.csv.")
    for name, member in _members(frame):
        if _is_frame(member):
            for _, column in _columns(member, rows, f"{prefix}{name}.", depth + 1):
                yield name, column
        else:
            for column in read_column(prefix + name, member, rows):
                yield name, column
