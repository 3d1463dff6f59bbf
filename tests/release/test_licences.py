"""The package says whose its tables are."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
DATASETS = ROOT / "jaxqr" / "datasets"


def test_the_notice_gives_each_shipped_table_a_source_and_a_licence():
    notice = (DATASETS / "NOTICE").read_text(encoding="utf-8")
    credited = re.findall(r"^(\S+)\n +From: +\S.*\n +Licence: +\S", notice, re.MULTILINE)
    assert credited == sorted(each.name for each in (ROOT / "jaxqr").rglob("*.csv"))


def test_the_metadata_name_both_licences_and_their_files():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["license"] == "MIT AND GPL-3.0-only"
    assert {ROOT / each for each in project["license-files"]} == {
        ROOT / "LICENSE",
        DATASETS / "NOTICE",
        DATASETS / "COPYING",
    }
