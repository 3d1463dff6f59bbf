"""Make sure, before any work, that the outputs can be written and will destroy no input."""

import os
from collections.abc import Mapping

from jaxqr.errors import InputError
from jaxqr.support.files import check_writable


def check_outputs(inputs: Mapping[str, str], outputs: Mapping[str, str | None]) -> None:
    """Refuse an output that cannot be written, or that is also an input or another output.

    `inputs` and `outputs` map what the user calls a file, such as "--out", to its path.
    """
    taken = dict(inputs)
    for name, path in outputs.items():
        if path is None:
            continue
        if not os.path.basename(path):
            raise InputError(f"{name} must name a file, not {path!r}.")
        for other, other_path in taken.items():
            if _same_file(path, other_path):
                raise InputError(f"{name} {path} would overwrite {other} {other_path}. Name another file.")
        try:
            check_writable(path)
        except OSError:
            if name != "--checkpoint":  # On a full disk, the fit goes on without one.
                raise
        taken[name] = path


def _same_file(first: str, second: str) -> bool:
    first = os.path.realpath(os.path.expanduser(first))
    second = os.path.realpath(os.path.expanduser(second))
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    if os.path.exists(first) or os.path.exists(second):
        return False
    # Whether the file system ignores letter case cannot be asked of files that are not there yet.
    return first.casefold() == second.casefold()
