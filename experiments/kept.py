"""Results that are kept as files, so that a long study can be run in pieces."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any


def kept(path: Path, compute: Callable[[], Any], *, again: bool = False) -> Any:
    """The JSON at `path`, which is first computed if it is absent or wanted `again`."""
    if again or not path.exists():
        text = json.dumps(compute())
        unfinished = path.with_suffix(f".{os.getpid()}.part")
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished.write_text(text)
        unfinished.replace(path)
    return json.loads(path.read_text())
