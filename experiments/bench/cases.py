"""What `processes.run_case` times: cases.py CASE ARGUMENTS."""

import json
import resource
import sys
import time

import pandas as pd

import jaxqr


def printed(path, formula, options):
    print(jaxqr.fit(formula, pd.read_csv(path), **options))


def printed_and_changed(path, formula, options, added):
    """The seconds of a second fit and its printout, with a term added."""
    printed(path, formula, options)
    began = time.perf_counter()
    printed(path, f"{formula} + {added}", options)
    return time.perf_counter() - began


def printed_and_reported(path, formula, options):
    """The seconds of the report that follows the printout."""
    print(fit := jaxqr.fit(formula, pd.read_csv(path), **options))
    began = time.perf_counter()
    fit.report(f"{path}.html")
    return time.perf_counter() - began


def summarised(path, formula, options):
    """The most memory that the process has held, in GiB."""
    jaxqr.fit(formula, pd.read_csv(path), **options).summary()
    return _most_memory()


def studied(tables, options):
    """Fit so many simulated tables of 300 rows, and summarise each. The most memory held, in GiB."""
    datasets = (jaxqr.simulate.heteroskedastic(seed=seed).data for seed in range(tables))
    if options.pop("keeps_summaries", False):
        jaxqr.fit_many(jaxqr.simulate.FORMULA, datasets, keep=jaxqr.Fit.summary, **options)
    elif options.pop("in_a_loop", False):
        for data in datasets:
            jaxqr.fit(jaxqr.simulate.FORMULA, data, **options).summary()
    else:
        for fit in jaxqr.fit_many(jaxqr.simulate.FORMULA, datasets, **options):
            fit.summary()
    return _most_memory()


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


def _most_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
