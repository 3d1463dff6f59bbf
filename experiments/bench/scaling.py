"""How time and memory grow with the levels, the rows, the terms and the model."""

from functools import partial

import numpy as np
import pandas as pd

import jaxqr
from experiments import panels
from experiments.bench.measure import cold_and_warm, in_new_process, peak_gibibytes
from experiments.bench.waiting import MODELS, PLAIN, unbalanced
from experiments.output import Output

FOUR_LANES = {"quantiles": (0.5, 0.9), "replicates": 2, "progress": False}


def quantiles(output: Output) -> None:
    records = [{"model": model, **in_new_process(_quantiles, joint)} for model, joint in MODELS.items()]
    output.table("quantiles", pd.DataFrame(records), digits=2)


def rows(output: Output) -> None:
    sizes, tables = (2000, 20_000) if output.short else (100_000, 1_000_000), {}
    for model, joint in MODELS.items():
        table = pd.DataFrame([in_new_process(_large, size, 5, 75 if joint else 300, joint) for size in sizes])
        tables[model] = table.assign(**{"time ratio": table["warm s"] / table["warm s"].iloc[0]})
    table = pd.concat(tables, names=["model"]).reset_index("model")
    output.table("rows", table.drop(columns="terms"), digits=1)


def terms(output: Output) -> None:
    size = 2000 if output.short else 50_000
    table = pd.DataFrame([in_new_process(_large, size, count, 40) for count in (5, 50, 100, 200)])
    output.table("terms", table.drop(columns="rows"), digits=1)


def models(output: Output) -> None:
    output.table("models", in_new_process(_models), digits=2)


def responses(output: Output) -> None:
    output.table("responses", in_new_process(_responses, 600 if output.short else 6000), digits=2)


def _responses(rows):
    """One table as counts, and jittered as measurements, at one length."""
    counts, records = unbalanced(rows), []
    measurements = counts.assign(y=np.log(counts["y"] + np.random.default_rng(0).random(rows)))
    for model, joint in MODELS.items():
        fit = partial(
            jaxqr.fit, f"{PLAIN} + (1 | id)", joint=joint, replicates=4, draws=300, warmup=200, progress=False
        )
        count, measured = cold_and_warm(partial(fit, counts), partial(fit, measurements, response="continuous"))
        records.append((model, count[1], measured[1], measured[1] / count[1]))
    return pd.DataFrame(records, columns=["model", "counts s", "measurements s", "ratio"])


def _quantiles(joint):
    fit = partial(jaxqr.fit, *panels.progabide(), joint=joint, progress=False)
    many = np.arange(1, 100) / 100
    (_, three), (_, all_99) = cold_and_warm(lambda: str(fit()), lambda: str(fit(quantiles=many)))
    return {"3 quantiles, s": three, "99 quantiles, s": all_99, "ratio": all_99 / three}


def _large(size, count, sweeps, joint=False):
    """Subjects of five rows on average, and one that holds 2% of the rows."""
    random = np.random.default_rng(0)
    subject = np.where(np.arange(size) < size // 50, 0, random.integers(1, size // 5, size))
    data = pd.DataFrame(random.normal(size=(size, count - 1))).add_prefix("x")
    formula = f"y ~ {' + '.join(data)} + (1 | subject)"
    counts = random.poisson(np.exp(2 + 0.3 * data["x0"] + random.normal(0, 0.5, size)[subject]))
    data = pd.concat([data, pd.DataFrame({"y": counts, "subject": subject})], axis=1)
    length = {"draws": sweeps * 2 // 3, "warmup": sweeps - sweeps * 2 // 3}
    fit = partial(jaxqr.fit, formula, data, joint=joint, **length, **FOUR_LANES)
    ((cold, warm),) = cold_and_warm(fit, repeats=1)
    return {"rows": size, "terms": count, "cold s": cold, "warm s": warm, "peak GiB": peak_gibibytes()}


def _models():
    data = jaxqr.datasets.progabide().assign(site=lambda table: table["subject"] // 4)
    varying = data.assign(**{name: data[name] + data["visit"] / 100 for name in ("baseline", "age", "treatment")})

    def fit(effects, data=data, **options):
        return partial(jaxqr.fit, f"{panels.PROGABIDE_TERMS} + {effects}", data, progress=False, **options)

    fits = {
        "random intercept": fit("(1 | subject)"),
        "every covariate varying within subjects": fit("(1 | subject)", varying),
        "interval smoothing": fit("(1 | subject)", smoothing="interval"),
        "correlated slope": fit("(1 + visit | subject)"),
        "nested": fit("(1 | site/subject)"),
        "crossed": fit("(1 | subject) + (1 | visit)"),
    }
    warm = np.array([seconds for _, seconds in cold_and_warm(*fits.values())])
    return pd.DataFrame({"model": list(fits), "time ratio": warm / warm[0]})
