"""Write files so that a failure or a kill never leaves half of one."""

import errno
import glob
import os
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxqr.errors import InputError

PathLike = str | os.PathLike[str]

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_ABANDONED_AFTER = 24 * 3600  # Seconds. No write pauses this long, and no two machines' clocks differ by as much.
_under_way: set[Path] = set()


def check_writable(path: PathLike) -> Path:
    """Find out now, not after sampling, that `path` cannot be written. A full disk is an `OSError`."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {path}: the file is read-only.")
        _remove_abandoned(target)  # First, since such files may be what fills the disk.
        with tempfile.TemporaryFile(dir=target.parent):
            return target
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise _naming(path, error) from error
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose an existing, writable folder.") from error


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Give a path to write to, which takes the place of `path` once it is whole and on disk."""
    target = check_writable(path)
    writer = f"{os.getpid()}-{threading.get_native_id()}"
    partial = target.with_name(f"{_hidden_name(target)}.{writer}.partial")
    _under_way.add(partial)
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    except OSError as error:
        if error.filename is None or os.fspath(error.filename) == str(partial):
            raise _naming(path, error) from error
        raise
    finally:
        partial.unlink(missing_ok=True)
        _under_way.discard(partial)


def abandon_writes() -> None:
    """Remove this process's partial files, before it ends without unwinding."""
    for partial in list(_under_way):
        with suppress(OSError):
            partial.unlink()


def _naming(path: PathLike, error: OSError) -> OSError:
    """A copy of the error that names the user's file, and not the partial one."""
    return OSError(error.errno or errno.EIO, error.strerror or str(error), os.fspath(path))


def _hidden_name(target: Path) -> str:
    """The start of a partial file's name. It is cut short, since a whole name may take only 255 bytes."""
    start = os.fsencode(target.name[:100])[:200]
    return "." + start.decode(errors="ignore")


def _remove_abandoned(target: Path) -> None:
    """Delete the old partial files of `target`, which killed processes left."""
    with suppress(OSError):  # Another process may be deleting them too.
        for partial in target.parent.glob(f"{glob.escape(_hidden_name(target))}.[0-9]*.partial"):
            if time.time() - partial.stat().st_mtime > _ABANDONED_AFTER:
                partial.unlink()
