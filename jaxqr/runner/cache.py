"""Keep compiled programs on disk, so that a later process neither traces nor compiles them.

JAX's own cache would need a change to its configuration, and still traces. A cache that fails only costs time.
"""

import hashlib
import os
import pickle
import platform
import re
import sys
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxqr.errors import InputError
from jaxqr.support.files import atomic_write
from jaxqr.version import __version__

MOST_BYTES = 256 * 2**20
_ENTRY = re.compile(r".*[0-9a-f]{64}-cache(\.[0-9-]+\.partial)?")


def _source_digest() -> str:
    """A digest of the whole package, since a traced function may read a constant from any part of it."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


# Read on import: the files could be replaced while this process runs.
_SOFTWARE = (
    _source_digest(),
    __version__,
    sys.version,
    *(each.__version__ for each in (jax, jaxlib, np)),
    version("numpyro"),
)


def folder() -> Path | None:
    """The cache, unless it is off, cannot be kept private, or the user has set up JAX's own in its place."""
    refused = os.environ.get("JAXQR_NO_CACHE", "").strip().lower() not in ("", "0", "false", "f", "no", "n", "off")
    settings = jax.config.values
    leave_to_jax = settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]
    if refused or leave_to_jax or jax.device_count() > 1:
        return None
    try:
        found = platformdirs.user_cache_path("jaxqr", appauthor=False) / "compiled"
        found.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = found.stat()
    except (OSError, RuntimeError):  # The second is for a user without a home.
        return None
    # It holds code that will be run, so nobody else may be able to write there.
    is_private = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return found if is_private else None


def entry_name(description: str) -> str:
    """The file name for the program so described, with this software, machine and configuration."""
    device = jax.local_devices()[0]
    machine = _processor(), device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS")
    return hashlib.sha256(repr((description, _SOFTWARE, machine, jax_settings())).encode()).hexdigest() + "-cache"


def jax_settings() -> str:
    """JAX's settings that may change a program, as this thread has them."""
    return repr(sorted(each for each in jax.config.values.items() if "log_" not in each[0] and "cache" not in each[0]))


def load(entry: Path) -> Compiled | None:
    """The stored program, or None if the entry is missing or damaged."""
    with suppress(Exception):
        stored = entry.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            if b"lapack_" in stored:
                _link_lapack()
            program = serialize_executable.deserialize_and_load(*pickle.loads(stored[32:]))
            with suppress(OSError):
                entry.touch()
            return program
    return None


def store(entry: Path, program: Compiled) -> None:
    """Write an entry, with its checksum in front, and make room for it."""
    with suppress(OSError, InputError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        stored = pickle.dumps(serialize_executable.serialize(program))
        with atomic_write(entry) as partial:
            partial.write_bytes(hashlib.sha256(stored).digest() + stored)
    _prune(entry.parent)


def _prune(folder: Path) -> None:
    """Delete the entries longest unused, and what killed processes had written of one."""
    with suppress(OSError):  # Another process may be pruning too.
        files = {each: each.stat() for each in folder.iterdir() if _ENTRY.fullmatch(each.name)}
        total = 0
        for each in sorted(files, key=lambda each: -files[each].st_mtime):
            total += files[each].st_size
            if total > MOST_BYTES:
                each.unlink()


@cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it. A loaded program that called it sooner would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


@cache
def _processor() -> str:
    """Machine code suits one kind of processor, and a cluster's nodes may share a home folder."""
    with suppress(OSError), open("/proc/cpuinfo") as file:
        if features := next((line for line in file if line.startswith(("flags", "Features"))), ""):
            return features
    return f"{platform.machine()} {platform.node()}"
