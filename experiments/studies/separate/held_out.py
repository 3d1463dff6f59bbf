"""Held-out check loss on real panels, beside glmmTMB's negative-binomial mixed model on the same folds."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import jaxqr
from experiments import panels
from experiments.output import Output
from jaxqr.mcmc.loss import check_loss

LEVELS = (0.25, 0.5, 0.75, 0.9)


def has_glmmtmb() -> bool:
    """Says so if it has not."""
    if (
        shutil.which("Rscript")
        and not subprocess.run(["Rscript", "-e", "library(glmmTMB)"], capture_output=True).returncode
    ):
        return True
    print("Skipped a study that needs R with glmmTMB (Debian's r-cran-glmmtmb).")
    return False


def beside_glmmtmb(output: Output) -> None:
    if not has_glmmtmb():
        return
    visits = panels.borrowed("COUNT", "rwm5yr", "docvis ~ I(age/10) + female + outwork + hhninc + educ + (1 | id)")
    complete = visits.data[visits.data.groupby("id")["id"].transform("size") == 5]
    cases = {
        "Progabide": (panels.progabide(), "subject", "seizures"),
        "PatentsRD": (
            panels.borrowed("Ecdat", "PatentsRD", "patent ~ rdexp + spil + I(year - 1987) + (1 | fi)"),
            "fi",
            "patent",
        ),
        "rwm5yr, complete subjects": (visits._replace(data=complete), "id", "docvis"),
        "rwm5yr": (visits, "id", "docvis"),
    }
    records = []
    for name, ((formula, data), subject, response) in list(cases.items())[: 1 if output.short else None]:
        data = data.sample(frac=1, random_state=0).sort_values(subject, kind="stable", ignore_index=True)
        data["fold"] = data.index % min(data[subject].value_counts().max(), 5)
        predicted = negative_binomial(formula, data, subject, LEVELS)
        counts = data[response].to_numpy()
        peer = np.mean([check_loss(counts - each, level) for level, each in zip(LEVELS, predicted, strict=True)])
        record = {"panel": name, "rows": len(data), "glmmTMB's loss": peer}
        for smoothing in ("jitter", "interval"):
            table = jaxqr.cross_validate(
                formula, data, folds="fold", quantiles=LEVELS, smoothing=smoothing, replicates=2
            )
            record[f"{smoothing} / glmmTMB"] = table["check_loss"].mean() / peer
        records.append(record)
    output.table("held-out", pd.DataFrame(records))


def negative_binomial(formula: str, data: pd.DataFrame, subject: str, levels: tuple[float, ...]) -> list[np.ndarray]:
    """Each level's held-out quantiles. As in jaxqr, a subject with no fitted row has its effect integrated out."""
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "table.csv"
        result = Path(folder) / "result.csv"
        data.to_csv(table, index=False)
        script = Path(__file__).with_name("negative_binomial.R")
        subprocess.run(["Rscript", script, formula, table, result], check=True, capture_output=True)
        mean, size, sd = pd.read_csv(result).to_numpy().T
    unseen = (data.groupby(subject)["fold"].transform("nunique") == 1).to_numpy()
    means = mean[unseen] * np.exp(sd[unseen] * stats.norm.ppf((np.arange(40) + 0.5) / 40)[:, None])
    mixture = stats.nbinom(size[unseen], size[unseen] / (size[unseen] + means))
    below = np.stack([mixture.cdf(count).mean(axis=0) for count in range(1000)])
    quantiles = [stats.nbinom.ppf(level, size, size / (size + mean)) for level in levels]
    for level, each in zip(levels, quantiles, strict=True):
        each[unseen] = (below < level).sum(axis=0)
    return quantiles
