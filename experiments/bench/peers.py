"""The Progabide trial in jaxqr, plain `vmap`, NumPyro's NUTS and JAGS."""

import platform
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import pandas as pd
from numpyro.infer import MCMC, NUTS

import jaxqr
from experiments import panels
from experiments.bench import jags, plain
from experiments.bench.measure import cold_and_warm, in_new_process, peak_gibibytes, timed
from experiments.output import Output
from jaxqr import core
from jaxqr.analysis.diagnostics.convergence import diagnose
from jaxqr.design import build_design
from jaxqr.runner.limits import cores

LEVELS = (0.25, 0.5, 0.75)
PRIOR = jaxqr.PaperPrior(sigma_shape=-1.0)
FIRST_FIT = f"""
import jaxqr
table = jaxqr.fit({panels.PROGABIDE!r}, jaxqr.datasets.progabide()).summary()
print(table.query("kind == 'fixed'")["ess"].min())
"""


def workload(output: Output) -> None:
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {cores()} cores, {in_new_process(_devices)}")
    output.table("workload", in_new_process(_workload, 1200 if output.short else 12_000), digits=2)


def effective_draws(output: Output) -> None:
    draws = 500 if output.short else 5000
    samplers = {
        "jaxqr, fixed jitter": partial(_jaxqr, "fixed-jitter"),
        "jaxqr, redrawn jitter": partial(_jaxqr, "jitter"),
        "plain `vmap`": _plain,
        "NumPyro NUTS": _nuts,
        "JAGS": _jags,
    }
    if not shutil.which("jags"):
        print("Skipped JAGS: it is not installed (Debian's jags).")
        del samplers["JAGS"]
    records = []
    for name, sampler in samplers.items():
        cold, warm, ess = in_new_process(sampler, draws)
        records.append((name, cold, warm, ess[:, :-1].min() / warm, ess[:, -1].min() / warm))
    table = pd.DataFrame(records, columns=["sampler", "cold s", "warm s", "fixed ESS/s", "SD ESS/s"])
    peer = table.iloc[-1]
    ratios = {f"{kind} / {peer['sampler']}": table[f"{kind} ESS/s"] / peer[f"{kind} ESS/s"] for kind in ("fixed", "SD")}
    output.table("ess", table.assign(**ratios), digits=1)

    seconds, ess = timed(lambda: float(subprocess.check_output([sys.executable, "-c", FIRST_FIT])))
    first = {"fixed ESS": int(ess), f"{peer['sampler']}'s time / jaxqr's": ess / peer["fixed ESS/s"] / seconds}
    output.table("first-fit", pd.DataFrame([first]), digits=1)


def _devices():
    return str(jax.devices())


def _arrays():
    design = build_design(*panels.published_progabide())
    return design.y.reshape(-1, 4), design.fixed.reshape(-1, 4, len(design.terms))


def _latent(counts, level):
    above = counts + np.random.default_rng(0).random(counts.shape) - level
    return np.log(np.where(above > 0, above, 1e-5))


def _workload(sweeps):
    formula, data = panels.published_progabide()
    fit = partial(jaxqr.fit, formula, data, replicates=20, draws=sweeps * 5 // 6, warmup=sweeps // 6, progress=False)
    first, memory = timed(partial(fit, prior="paper"))[0], peak_gibibytes()
    calls = {
        "plain `vmap`": plain.sampler(*_arrays(), LEVELS, 20, sweeps),
        "jaxqr, the paper's prior": partial(fit, prior="paper"),
        "jaxqr, the paper's prior and sampler": partial(fit, prior="paper", sampler="paper"),
        "jaxqr, default prior": fit,
        "jaxqr, default prior, float32": partial(fit, dtype="float32"),
    }
    table = pd.DataFrame(cold_and_warm(*calls.values()), list(calls), ["cold s", "warm s"])
    table.loc["jaxqr, the paper's prior", ["cold s", "peak GiB"]] = first, memory
    table["ns"] = table["warm s"] / (len(data) * sweeps * 60) * 1e9
    return table.assign(speedup=table["ns"].iloc[0] / table["ns"]).reset_index(names="sampler")


def _jaxqr(smoothing, draws):
    options = {"prior": PRIOR, "smoothing": smoothing, "replicates": 20, "draws": draws, "warmup": draws // 5}
    fit = partial(jaxqr.fit, *panels.published_progabide(), **options, progress=False)
    ((cold, warm),) = cold_and_warm(fit)
    ess = fit().summary().query("kind in ('fixed', 'random')")["ess"]
    return cold, warm, ess.to_numpy().reshape(len(LEVELS), -1)


def _plain(draws):
    run = plain.sampler(*_arrays(), LEVELS, 20, draws + draws // 5)
    (cold, _), (warm, (coefficients, variance)) = timed(run), timed(run)
    both = np.concatenate([np.moveaxis(coefficients, -1, 1), variance[:, None]], axis=1)
    return cold, warm, diagnose(both[..., -draws:])[1]


def _nuts(draws):
    """One compiled chain, run on every core."""
    (counts, columns), model = _arrays(), core.Model(PRIOR, core.Unsmoothed())
    fixed, subjects = columns.reshape(counts.size, -1), core.Group(np.arange(counts.size) // 4)
    design = core.make_panel(counts.ravel(), fixed, [subjects])

    @jax.jit
    def chain(key, latent, level):
        run = MCMC(NUTS(core.numpyro_model), num_warmup=draws // 10, num_samples=draws // 5, progress_bar=False)
        run.run(key, model, design.with_counts(latent), level)
        return jax.numpy.column_stack([run.get_samples()["coefficients"], run.get_samples()["root_0"][:, 0]]).T

    def one(seed, level):
        with jax.enable_x64(True):
            return np.asarray(chain(jax.random.key(seed), _latent(counts, level).ravel(), level))

    def run_all():
        with ThreadPoolExecutor(cores()) as pool:
            return [np.stack(list(pool.map(partial(one, level=level), range(cores()))), axis=1) for level in LEVELS]

    (cold, _), (warm, values) = timed(run_all), timed(run_all)
    return cold, warm, diagnose(np.stack(values))[1]


def _jags(draws):
    counts, columns = _arrays()
    runs = [jags.sample(_latent(counts, p), columns, p, chains=cores(), draws=draws, warmup=draws // 5) for p in LEVELS]
    seconds = sum(each for each, _ in runs)
    return seconds, seconds, diagnose(np.stack([each for _, each in runs]))[1]
