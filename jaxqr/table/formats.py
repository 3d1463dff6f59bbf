"""Open a local file and tell its format, by content before name."""

import bz2
import gzip
import importlib
import io
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxqr.errors import InputError

MOST_UNPACKED = 2**30
_PIECE = 2**20
_COMPRESSIONS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_SIGNATURES = {
    "xlsx": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1[\x00-\x1f]",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "por": rb"(?s).{0,600}ASCII SPSS PORT FILE",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "rda": rb"RD[ABX][23]\r?\n",
    "rds": rb"[XB]\n\x00\x00\x00|B\n[\x02\x03]\x00\x00\x00|A\r?\n[23]\r?\n\d{6}\r?\n",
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
# Not .xls: many systems export plain text under that name so that Excel opens it.
_NEVER_TEXT = {*_SIGNATURES, "xlsm", "zsav", "rdata"} - {"xls"}


def load(path: Path) -> tuple[bytes, str]:
    """The file's decompressed content, and its format: "text" or that format's usual extension."""
    content = _decompress(_read_bytes(path))
    if not content:
        raise InputError("the file is empty.")
    start = content[:1024]
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return content, kind
    for description, signature in _FOREIGN.items():
        if re.match(signature, start):
            raise InputError(f"this is {description}, not a table that jaxqr reads. Save the table as CSV.")
    if path.suffix.lower().removeprefix(".") in _NEVER_TEXT:
        raise InputError(
            f"this is not really a {path.suffix} file. It is damaged or, if it is text, should end in .csv."
        )
    return content, "text"


def require(module: str, extra: str) -> ModuleType:
    """Import an optional reader, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise InputError(
            f"reading this file needs {package}, from jaxqr's {extra!r} extra. "
            f'Run pip install ".[{extra}]" in a clone of jaxqr, or pip install {package}.'
        ) from error


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError("this is a directory. Name one file in it.")
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError("there is no such file. Check its name and folder.") from None
    except OSError as error:
        raise InputError(f"the file cannot be read: {error.strerror}.") from error


def _decompress(content: bytes) -> bytes:
    unpack = next((each for signature, each in _COMPRESSIONS.items() if re.match(signature, content)), None)
    if unpack is None:
        return content
    unpacked = io.BytesIO()
    try:
        with unpack(io.BytesIO(content)) as source:
            while unpacked.tell() <= MOST_UNPACKED and (piece := source.read(_PIECE)):
                unpacked.write(piece)
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"the compressed file is damaged or cut short ({error}).") from error
    if unpacked.tell() > MOST_UNPACKED:
        unpacked.close()  # The error's traceback would keep it.
        raise InputError(
            f"the file unpacks to more than {MOST_UNPACKED / 2**30:g} GiB, which is the limit. "
            "Unpack it first or, in R, save the data frame alone or with compress = FALSE."
        )
    return unpacked.getvalue()
