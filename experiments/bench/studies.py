"""Simulation studies: one joint model on many small tables, from starting Python to the last summary."""

import pandas as pd

from experiments.bench.processes import run_case
from experiments.output import Output

APPROXIMATED = {"joint": True, "method": "laplace"}
WAYS = {
    "approximated": APPROXIMATED,
    "one short chain": {"joint": True, "replicates": 1, "draws": 500, "warmup": 120},
    "sampled, at the defaults": {"joint": True},
}


def times(output: Output) -> None:
    tables = 4 if output.short else 500
    records = [(way, *run_case("studied", tables, options)) for way, options in WAYS.items()]
    output.table("many", pd.DataFrame(records, columns=["500 tables", "seconds", "GiB"]), digits=1)


def memory(output: Output) -> None:
    """With only the summaries kept."""
    options = APPROXIMATED | {"keeps_summaries": True}
    records = [
        (tables, run_case("studied", tables, options)[1]) for tables in ([4] if output.short else [1000, 10_000])
    ]
    output.table("many-memory", pd.DataFrame(records, columns=["tables", "GiB"]), digits=2)
