"""Run the manual's examples, and write what they print and draw into their pages.

A `text` block straight after a `python` block holds what that block prints. `make examples` rewrites them all.
"""

import argparse
import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from experiments.output import DOCS

EXAMPLE = re.compile(r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<printed>.*?)^```\n)?", re.MULTILINE | re.DOTALL)


def rerun(text: str) -> str:
    """The page with what its examples print today. They share their names, and write into the working folder."""
    names: dict[str, Any] = {}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], names)
        if example["printed"] is None:
            return example[0]
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```python\n{example['code']}```\n\n```text\n{lines}```\n"

    return EXAMPLE.sub(run, text)


def shows_output(page: Path) -> bool:
    return any(each["printed"] is not None for each in EXAMPLE.finditer(page.read_text()))


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.examples", description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="by default, all that show what they print")
    for page in parser.parse_args().pages or filter(shows_output, sorted(DOCS.rglob("*.md"))):
        text = page.read_text()
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text = rerun(text)
            for figure in Path().glob("*.png"):
                if f"figures/{figure.name}" in text:
                    shutil.copy(figure, DOCS / "figures")
        page.write_text(text)
        print(f"Wrote {page}.")


if __name__ == "__main__":
    main()
