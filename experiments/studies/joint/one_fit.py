"""Fit a pickled (formula, table, exposure) from standard input, and print JSON."""

import json
import pickle
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxqr
from jaxqr.design import build_design


def measure(formula: str, data: pd.DataFrame, exposure: str | None) -> dict[str, Any]:
    """The seconds are those of the fit, its summary and its notes, with compilation."""
    design = build_design(formula, data, exposure=exposure)
    began = time.process_time()
    counted = design.y > 0
    logs = np.log(design.y[counted])
    record = {"rows": len(counted), "log counts": [float(logs.min()), float(logs.max())]}
    try:
        fit = jaxqr.fit(formula, data, exposure=exposure, joint=True, method="mcmc")
        table = fit.summary()
        notes = fit.notes
    except Exception as error:
        return record | {"error": f"{type(error).__name__}: {error}", "seconds": time.process_time() - began}
    seconds = time.process_time() - began
    sizes = fit.to_arviz(pointwise=False).posterior.sizes
    slopes = table.query("kind == 'fixed'").pivot(index="quantile", columns="term", values="mean")
    typical = (design.offset + slopes[list(design.terms)].to_numpy() @ design.fixed.T)[:, counted]
    return record | {
        "seconds": seconds,
        "chains": sizes["chain"],
        "draws": sizes["draw"],
        "log quantiles": [float(typical.min()), float(typical.max())],
        "summary": table.to_dict("list"),
        "notes": notes,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxqr.JaxqrWarning)
    print(json.dumps(measure(*pickle.load(sys.stdin.buffer))))
