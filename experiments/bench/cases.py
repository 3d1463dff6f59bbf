"""What `releases.run_case` times: cases.py CASE ARGUMENTS. It uses only what every release has."""

import json
import sys
import time

import pandas as pd

import jaxqr


def printed(path, formula, options):
    fit = jaxqr.fit(formula, pd.read_csv(path), **options)
    print(fit)
    return str(fit)


def warm(path, formula, options, seeds):
    """For each seed after a first, short fit: the seconds of the fit and of its summary, and the worst ESS."""
    data, records = pd.read_csv(path), []
    jaxqr.fit(formula, data, **options | {"draws": 4, "warmup": 0})
    for seed in range(seeds):
        began = time.perf_counter()
        fit = jaxqr.fit(formula, data, **options, seed=seed)
        fitted = time.perf_counter()
        ess = fit.summary()["ess"].min()
        records.append({"fit": fitted - began, "summary": time.perf_counter() - fitted, "ess": ess})
    return records


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
