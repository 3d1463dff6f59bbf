"""Use each of jaxqr's libraries once: read each kind of file, fit both models, save, load, export and report."""

import arviz
import pandas as pd

import jaxqr
from jaxqr.sklearn import QuantileMixedRegressor

trial = jaxqr.datasets.progabide()
trial.to_excel("trial.xlsx", index=False)
trial.to_parquet("trial.parquet")
trial.to_stata("trial.dta", write_index=False)
for path in ("trial.xlsx", "trial.parquet", "trial.dta"):
    pd.testing.assert_frame_equal(jaxqr.read_table(path).reset_index(drop=True), trial, check_dtype=False)

terms = "~ treatment + log(baseline) + (1 | subject)"
papers = QuantileMixedRegressor(terms).fit(trial, trial["seizures"]).fit_
joint = jaxqr.fit(f"seizures {terms}", trial, quantiles=0.5, joint=True, replicates=2, draws=400)
for fit in (papers, joint):
    fit.save("fit.nc")
    loaded = jaxqr.load("fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.predict(trial), fit.predict(trial))
print(arviz.loo(joint.to_arviz()))
papers.report("report.html")
