"""What a smooth costs, beside a natural spline of as many columns."""

from functools import partial

import pandas as pd

import jaxqr
from experiments.bench.measure import cold_and_warm, in_new_process
from experiments.output import Output
from experiments.studies.smooths.designs import curved

TERMS = ("s(x)", "ns(x, 19)")


def beside_plain_columns(output: Output) -> None:
    """Time each model at its defaults, from the table to the printed fit. Each cold fit has a process of its own."""
    records = []
    for joint in (False, True):
        (cold, warm), (plain_cold, plain_warm) = (in_new_process(_seconds, term, joint) for term in TERMS)
        ratios = {"first fit": cold / plain_cold, "later fits": warm / plain_warm}
        records.append({"model": "joint" if joint else "paper's", **ratios, "a later fit, s": warm})
    output.table("cost", pd.DataFrame(records), 2)


def _seconds(term: str, joint: bool) -> tuple[float, float]:
    fit = partial(jaxqr.fit, f"y ~ {term} + (1 | id)", curved("bump", "normal", 0), joint=joint, method="mcmc")
    return cold_and_warm(lambda: str(fit()))[0]
