"""Where an experiment's tables and figures go: the terminal, a folder and, on request, the docs."""

import argparse
import re
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from jaxqr import JaxqrWarning

DOCS = Path(__file__).parents[1] / "docs"


class Output:
    """The place for one run's results.

    `page` is the evidence page to bring up to date, if any. `short` asks for sizes that only show that the code runs.
    """

    def __init__(self, folder: Path, page: Path | None = None, *, short: bool = False) -> None:
        self.folder = folder
        self.page = page
        self.short = short
        folder.mkdir(parents=True, exist_ok=True)

    def table(self, name: str, table: pd.DataFrame, digits: int = 3) -> None:
        """Print a table and save it. The run's folder gets every digit, and the docs get `digits` decimals."""
        table.to_csv(self.folder / f"{name}.csv", index=False)
        cells = _as_text(table, digits, thousands=",")
        print(f"\n{name}\n\n{cells.to_markdown(index=False, disable_numparse=True)}", flush=True)
        if self.page:
            _write_file(self.page, name, _as_text(table, digits, thousands=""))
            _write_into_page(self.page, name, cells)

    def figure(self, name: str, figure: Any) -> None:
        """Save a figure. The docs get it only if the page shows it."""
        figure.savefig(self.folder / f"{name}.png", dpi=100)
        if self.page and f"figures/{name}.png" in self.page.read_text():
            (DOCS / "figures" / f"{name}.png").write_bytes((self.folder / f"{name}.png").read_bytes())


def main(name: str, parts: dict[str, Callable[[Output], None]], beside: Callable[..., None] | None = None) -> None:
    """Run the parts that the command line names, or all of them. `beside` sets them beside an earlier commit."""
    page = DOCS / "evidence" / f"{Path(name).name}.md"
    parser = argparse.ArgumentParser(f"python -m experiments.{name.replace('/', '.')}")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--out", type=Path, default=Path("results") / name, help="the folder for tables and figures")
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--short", action="store_true", help="small sizes, to see that it runs")
    either.add_argument("--update-docs", action="store_true", help=f"rewrite the tables and figures of {page.name}")
    if beside:
        parser.add_argument("--beside", metavar="COMMIT", help="run them on that commit too, and print the ratios")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part {unknown.pop()!r}; choose among {', '.join(parts)}")
    output = Output(arguments.out, page if arguments.update_docs else None, short=arguments.short)
    warnings.simplefilter("ignore", JaxqrWarning)  # Every data set counts, whatever its diagnostics say.
    began = time.perf_counter()
    for part in arguments.parts or parts:
        parts[part](output)
    if beside and arguments.beside:
        beside(arguments.beside, arguments.parts, output)
    print(f"\nWrote {output.folder} in {time.perf_counter() - began:.0f} s.")


def _write_file(page: Path, name: str, cells: pd.DataFrame) -> None:
    """Write the CSV file that the page links to, without the backticks that mark code in Markdown."""
    folder = page.parent / "tables" / page.stem
    folder.mkdir(parents=True, exist_ok=True)
    plain = cells.map(lambda cell: cell.replace("`", ""))
    plain.to_csv(folder / f"{name}.csv", index=False, lineterminator="\n")


def _write_into_page(page: Path, name: str, cells: pd.DataFrame) -> None:
    """Replace what lies between the lines `<!-- name -->` and `<!-- end -->`, if the page has them."""
    rule = ["---" for _ in cells.columns]
    markdown = "".join(_markdown_row(row) for row in [cells.columns, rule, *cells.to_numpy()])
    block = re.compile(f"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    page.write_text(block.sub(lambda _: f"\n{markdown}\n", page.read_text(), count=1))


def _markdown_row(cells: Iterable[str]) -> str:
    escaped = [cell.replace("|", r"\|") for cell in cells]
    return f"| {' | '.join(escaped)} |\n"


def _as_text(table: pd.DataFrame, digits: int, thousands: str) -> pd.DataFrame:
    """Each cell and heading as text. `thousands` is the mark between the thousands of a large number."""
    cells = table.map(lambda value: _cell(value, digits, thousands))
    cells = cells.rename(columns=lambda heading: _cell(heading, 2, thousands))
    if "quantile" in table:
        cells["quantile"] = table["quantile"].map(lambda each: each if isinstance(each, str) else f"{each:g}")
    return cells


def _cell(value: Any, digits: int, thousands: str) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:{thousands}.0f}" if abs(value) >= 10_000 else f"{value:.{digits}f}"
    return f"{value:{thousands}d}" if isinstance(value, int) else str(value)
