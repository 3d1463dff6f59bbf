"""How long an untidy file takes to read, over the time of a clean one with the same table."""

import csv
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.output import Output
from jaxqr import read_table

Writer = Callable[[pd.DataFrame, Path], object]


def visits(rows: int) -> pd.DataFrame:
    """Nearly every cost and time of day is distinct, which is the slow case."""
    generator = np.random.default_rng(0)
    seconds = pd.to_timedelta(generator.integers(0, 10**8, rows), "s")
    columns = {
        "subject": np.arange(rows) // 5 + 1,
        "clinic": generator.choice(["Genève", "Zürich", "Bern", "Basel Stadt"], rows),
        "seen": (pd.Timestamp("2020-01-01") + seconds).as_unit("us"),
        "cost": generator.uniform(0, 10**5, rows).round(2),
        "dose": np.where(generator.random(rows) < 0.02, np.nan, generator.normal(0, 1, rows).round(6)),
        "count": generator.poisson(5, rows),
    }
    return pd.DataFrame(columns)


def european(table: pd.DataFrame, path: Path) -> None:
    """A title, semicolons (one after each row too), 1.234,56, 31.01.2024, a code page, and Windows line endings."""
    costs = table["cost"].map("{:,.2f}".format).str.translate(str.maketrans(",.", ".,"))
    body = table.assign(cost=costs, seen=table["seen"].dt.strftime("%d.%m.%Y %H:%M:%S"))
    text = body.to_csv(sep=";", decimal=",", index=False, na_rep="n.a.", lineterminator="\r\n")
    text = text.replace("\r\n", ";\r\n").replace(";\r\n", "\r\n", 1)
    path.write_bytes(f"Visits of 2020 to 2023\r\n\r\n{text}".encode("cp1252"))


def american(table: pd.DataFrame, path: Path) -> None:
    """Every cell quoted and some padded, 1,234.56, 01/31/2024 01:30:00 PM, and UTF-16."""
    costs, seen = table["cost"].map(" {:,.2f} ".format), table["seen"].dt.strftime("%m/%d/%Y %I:%M:%S %p")
    body = table.assign(cost=costs, seen=seen, count=table["count"].astype(float))
    body.to_csv(path, index=False, quoting=csv.QUOTE_ALL, encoding="utf-16", na_rep="#N/A")


def french(table: pd.DataFrame, path: Path) -> None:
    """1 234,56 with a narrow space, a typeset minus, 31 Jan 2024, quotes, and spaces around the delimiter."""
    costs = table["cost"].map("{:,.2f}".format).str.translate(str.maketrans(",.", "\u202f,"))
    doses = table["dose"].map("{:.6f}".format).str.translate(str.maketrans("-.", "\u2212,"))
    body = table.assign(cost=costs, dose=doses, seen=table["seen"].dt.strftime("%d %b %Y %H:%M:%S"))
    path.write_bytes(body.to_csv(sep=";", index=False, quoting=csv.QUOTE_NONNUMERIC).replace(";", " ; ").encode())


def clean(table: pd.DataFrame, path: Path) -> None:
    table.to_csv(path, index=False)


def seconds_to_read(table: pd.DataFrame, write: Writer, folder: Path) -> float:
    """Processor time, which other work on the machine disturbs least. The table read must be the one written."""
    write(table, path := folder / "visits.csv")
    pd.testing.assert_frame_equal(read_table(path).reset_index(drop=True), table, check_dtype=False)
    return min(timeit.repeat(lambda: read_table(path), "gc.enable()", time.process_time, repeat=3, number=1))


def untidy_files(output: Output) -> None:
    table = visits(10_000 if output.short else 1_000_000)
    writers = {
        "clean": clean,
        "a title, semicolons, `1.234,56`, `31.01.2024`, cp1252": european,
        "all quoted, `1,234.56`, `01/31/2024 01:30:00 PM`, UTF-16": american,
        "padded, `1 234,56`, a typeset minus, `31 Jan 2024`": french,
    }
    with tempfile.TemporaryDirectory() as folder:
        seconds = np.array([seconds_to_read(table, each, Path(folder)) for each in writers.values()])
    found = {"file": list(writers), "processor s": seconds, "time ratio": seconds / seconds[0]}
    output.table("reading", pd.DataFrame(found), digits=1)
