"""What every reader starts from: a local file's content, and the optional library that reads it."""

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
from typing import Any, NamedTuple

from jaxqr.errors import InputError

MOST_UNPACKED = 2**30
_PIECE = 2**20
_COMPRESSIONS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


class File(NamedTuple):
    path: Path
    content: bytes
    kind: str
    """The format's key in `FORMATS`, or "text"."""


def load(path: Path) -> bytes:
    """The file's content, decompressed."""
    content = _decompress(_read_bytes(path))
    if not content:
        raise InputError("the file is empty.")
    return content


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
    for signature, unpack in _COMPRESSIONS.items():
        if re.match(signature, content):
            return _unpacked(content, unpack)
    return content


def _unpacked(content: bytes, unpack: Callable[[io.BytesIO], Any]) -> bytes:
    unpacked = io.BytesIO()
    try:
        with unpack(io.BytesIO(content)) as source:
            while piece := source.read(_PIECE):
                unpacked.write(piece)
                if unpacked.tell() > MOST_UNPACKED:
                    break
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"the compressed file is damaged or cut short ({error}).") from error
    if unpacked.tell() > MOST_UNPACKED:
        unpacked.close()  # The error's traceback would keep the buffer in memory.
        raise InputError(
            f"the file unpacks to more than {MOST_UNPACKED / 2**30:g} GiB, which is the limit. "
            "Unpack it first or, in R, save the data frame alone or with compress = FALSE."
        )
    return unpacked.getvalue()
