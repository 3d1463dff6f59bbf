"""Every example in the docs runs, page by page, and every link leads somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import jaxqr
from experiments.examples import rerun
from experiments.output import Output
from jaxqr.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EVIDENCE = ROOT / "docs" / "evidence"


def blocks(language, text):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def commands(page):
    """A page's shell commands, but for those of `make`, which would run this test again."""
    return [line for line in "".join(blocks("sh", page.read_text())).splitlines() if not line.startswith("make ")]


def printed_words(text):
    """The words in a page's outputs. Its numbers are left out, since another machine draws other ones."""
    return re.findall(r"[A-Za-z_]+", "".join(blocks("text", text)))


RUNNABLE = [page for page in PAGES if commands(page) or blocks("python", page.read_text())]


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The chains have not converged")
@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.stem)
def test_the_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RANK", raising=False)
    shutil.copy(ROOT / "jaxqr" / "datasets" / "progabide.csv", tmp_path)
    assert printed_words(rerun(page.read_text())) == printed_words(page.read_text())
    for command, *arguments in map(shlex.split, commands(page)):
        result = CliRunner().invoke(main, arguments)
        assert (command, result.exit_code) == ("jaxqr", 0), result.output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere_and_no_table_is_empty(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
    assert "-->\n<!-- end" not in page.read_text() and "```text\n```" not in page.read_text()


def test_the_index_lists_every_page_and_the_reference_every_name():
    index = ROOT / "docs" / "index.md"
    listed = [index.parent / each for each in re.findall(r"^- \[.*?\]\((.*?)\)", index.read_text(), re.MULTILINE)]
    assert sorted([index, *listed]) == PAGES[1:]
    reference = "".join(each.read_text() for each in (ROOT / "docs" / "reference").glob("*.md"))
    assert {*jaxqr.__all__, "plots", "simulate"} - {*re.findall(r":: jaxqr\.(\w+)", reference)} == {"__version__"}


def test_an_example_rewrites_its_own_output_and_nothing_else():
    page = "```python\nx = 2\nprint(1)\n```\n\nProse.\n\n```python\nprint(x)\n```\n\n```text\n{}\n```\n"
    assert rerun(page.format("old")) == page.format(2)


def test_an_experiment_rewrites_its_own_table_and_nothing_else(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("<!-- a -->\n<!-- end -->\nProse.\n<!-- b -->\n<!-- end -->\n")
    for value in (1, 2):
        Output(tmp_path, page).table("a", pd.DataFrame({"x": [value]}))
    table = "\n| x |\n| --- |\n| 2 |\n\n"
    assert page.read_text() == f"<!-- a -->\n{table}<!-- end -->\nProse.\n<!-- b -->\n<!-- end -->\n"


def test_an_experiment_writes_each_table_to_its_file_whether_or_not_the_page_shows_it(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("<!-- shown -->\n<!-- end -->\n")
    table = pd.DataFrame({"formula": ["`(1 | id)`"], "rows": [4165], "ESS": [30720.4], 0.5: [0.9496], "gap": [None]})
    for name in ("shown", "linked"):
        Output(tmp_path / "results", page).table(name, table)
        written = tmp_path / "tables" / "page" / f"{name}.csv"
        assert written.read_text() == "formula,rows,ESS,0.50,gap\n(1 | id),4165,30720,0.950,\n"
    assert page.read_text().count("| `(1 \\| id)` | 4,165 | 30,720 | 0.950 |  |") == 1


def test_the_evidence_links_every_table_and_every_link_has_its_file():
    linked = set()
    for page in EVIDENCE.glob("*.md"):
        linked |= {EVIDENCE / target for target in re.findall(r"\]\((tables/[^)]+)\)", page.read_text())}
    assert linked == set(EVIDENCE.glob("tables/**/*.csv"))


def test_the_key_to_the_evidence_names_columns_that_its_tables_have():
    key = pd.read_csv(EVIDENCE / "tables" / "columns.csv")
    for table, rows in key.groupby("table"):
        headings = pd.read_csv(EVIDENCE / "tables" / f"{table}.csv").columns
        assert set(rows["column"]) <= set(headings), table
