"""Simulation studies: one joint model on many small tables, from starting Python to the last summary."""

import pandas as pd

from experiments.bench.processes import run_case
from experiments.output import Output

APPROXIMATED = {"joint": True, "method": "laplace"}
ONE_SHORT_CHAIN = {"joint": True, "replicates": 1, "draws": 500, "warmup": 120}


def times(output: Output) -> None:
    tables = 4 if output.short else 500
    ways = {
        "approximated": APPROXIMATED,
        "the same, in a loop of fit": APPROXIMATED | {"in_a_loop": True},
        "one short chain": ONE_SHORT_CHAIN,
    }
    records = [(way, *run_case("studied", tables, options)) for way, options in ways.items()]
    output.table("many", pd.DataFrame(records, columns=["500 tables", "seconds", "GiB"]), digits=1)


def memory(output: Output) -> None:
    """With only the summaries kept."""
    tables = 4 if output.short else 10_000
    _, most = run_case("studied", tables, APPROXIMATED | {"keeps_summaries": True})
    output.table("many-memory", pd.DataFrame({"tables": [tables], "GiB": [most]}), digits=2)
