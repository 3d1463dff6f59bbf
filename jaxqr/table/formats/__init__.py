"""A reader for each file format, and `FORMATS`, the one place that lists them.

A reader returns `NumberedRows` if the cells are text to be given types, or a `Stored` for each column that has one.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from jaxqr.errors import InputError
from jaxqr.table.formats.delimited.reader import read_delimited
from jaxqr.table.formats.excel.xls import read_xls
from jaxqr.table.formats.excel.xlsx import read_xlsx
from jaxqr.table.formats.file import File, load
from jaxqr.table.formats.parquet import read_parquet
from jaxqr.table.formats.r.reader import read_r
from jaxqr.table.formats.statistical.reader import read_statistical
from jaxqr.table.layout.rows import NumberedRows
from jaxqr.table.options import ReadOptions
from jaxqr.table.stored import Stored


class FileFormat(NamedTuple):
    read: Callable[[File, ReadOptions], NumberedRows | list[Stored]]
    signature: bytes
    """A pattern for the file's first bytes."""


# The keys are the formats' usual extensions. A file that is none of these is delimited text.
FORMATS = {
    "xlsx": FileFormat(read_xlsx, rb"PK\x03\x04"),
    "xls": FileFormat(read_xls, rb"\xd0\xcf\x11\xe0"),
    "parquet": FileFormat(read_parquet, rb"PAR1[\x00-\x1f]"),
    "dta": FileFormat(read_statistical, rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
    "sav": FileFormat(read_statistical, rb"\$FL[23]"),
    "por": FileFormat(read_statistical, rb"(?s).{0,600}ASCII SPSS PORT FILE"),
    "sas7bdat": FileFormat(read_statistical, rb"\x00{12}\xc2\xea\x81\x60"),
    "xpt": FileFormat(read_statistical, rb"HEADER RECORD\*{7}LIB"),
    "rda": FileFormat(read_r, rb"RD[ABX][23]\r?\n"),
    "rds": FileFormat(read_r, rb"[XB]\n\x00\x00\x00|B\n[\x02\x03]\x00\x00\x00|A\r?\n[23]\r?\n\d{6}\r?\n"),
}
_FOREIGN = {
    "a PDF document": rb"%PDF-",
    "HTML or XML": rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:!doctype|\?xml|html|table|head|meta)\b",
    "JSON": rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*"',
    "a netCDF or HDF5 file, such as a saved fit": rb"\x89HDF",
    "compressed with Zstandard": rb"\x28\xb5\x2f\xfd",
    "a SAS catalogue of formats": rb"\x00{12}\xc2\xea\x81\x63",
    "a Git LFS pointer": rb"version https://git-lfs",
}
# .xls is left out, because many systems export plain text under that name so that Excel opens it.
_NEVER_TEXT = {*FORMATS, "xlsm", "zsav", "rdata"} - {"xls"}


def read_file(path: Path, options: ReadOptions) -> NumberedRows | list[Stored]:
    content = load(path)
    file = File(path, content, _kind(content[:1024], path.suffix))
    if file.kind == "text":
        return read_delimited(file, options)
    with _failures_as_damage(file.kind):
        return FORMATS[file.kind].read(file, options)


def _kind(start: bytes, suffix: str) -> str:
    """The file's key in `FORMATS`, or "text". Its content decides, not its name."""
    for kind, each in FORMATS.items():
        if re.match(each.signature, start):
            return kind
    for description, signature in _FOREIGN.items():
        if re.match(signature, start):
            raise InputError(f"this is {description}, not a table that jaxqr reads. Save the table as CSV.")
    if suffix.lower().removeprefix(".") in _NEVER_TEXT:
        raise InputError(f"this is not really a {suffix} file. It is damaged or, if it is text, should end in .csv.")
    return "text"


@contextmanager
def _failures_as_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # each library has its own many ways to fail on a damaged file
        reason = str(error) or type(error).__name__
        is_unsupported = isinstance(error, NotImplementedError | RecursionError) or re.search("supported", reason)
        cause = "" if is_unsupported else " It may be damaged, cut short or protected by a password."
        raise InputError(f"this .{kind} file cannot be read ({reason}).{cause} Save it again, or as CSV.") from error
