"""Print each requirement of jaxqr and of its extras for files and scikit-learn, pinned at its floor, for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [each for name in ("excel", "parquet", "stats", "sklearn") for each in project["optional-dependencies"][name]]
for requirement in [*project["dependencies"], *extras]:
    versions, separator, marker = requirement.partition(";")
    if ">=" not in versions:
        raise SystemExit(f"{requirement} has no floor.")
    print(versions.replace(">=", "==") + separator + marker)
