"""`fit.at`, `coef` and `vcov` agree with the fit's own tables, and maketables prints them."""

import html
import pickle
import re
import warnings
import zipfile

import maketables
import numpy as np
import pandas as pd
import pytest
from fits import DATA, FORMULA, progabide, simulated
from joint_fits import tilted
from scipy import stats

import jaxqr
from jaxqr import InputError, JaxqrWarning
from jaxqr.maketables import ETable


def smooth():
    return jaxqr.fit("y ~ treated + s(x) + (1 | subject)", DATA)


FITS = [
    progabide,
    tilted,
    pytest.param(smooth, marks=pytest.mark.slow),
    pytest.param(lambda: simulated(correction="jackknife"), id="jackknife", marks=pytest.mark.slow),
]


@pytest.mark.parametrize("make", FITS)
def test_the_estimates_and_their_covariance_are_those_of_the_tables(make):
    fit = make()
    fixed = fit.summary().query("kind == 'fixed'").set_index(["quantile", "term"])
    whole = fit.vcov()
    pd.testing.assert_series_equal(fit.coef().unstack(), fixed["mean"], check_names=False)
    assert list(whole.index) == list(whole.columns) == list(fixed.index)
    np.testing.assert_allclose(np.sqrt(np.diag(whole)), fixed["sd"])
    assert np.linalg.eigvalsh(whole).min() > -1e-12
    for level in fit.quantiles:
        one = fit.at(level)
        terms = fixed.loc[level].index
        pd.testing.assert_series_equal(one.coef(), fixed.loc[level, "mean"], check_names=False)
        pd.testing.assert_frame_equal(one.vcov(), whole.loc[level, level])
        position = fit.quantiles.index(level)
        total = fit.contrast(dict.fromkeys(terms, 1))
        assert one.vcov().to_numpy().sum() == pytest.approx(total["se"][position] ** 2)
    low = fit.quantiles[0]
    high = fit.quantiles[-1]
    difference = whole.loc[high, high] + whole.loc[low, low] - whole.loc[high, low] - whole.loc[low, high]
    np.testing.assert_allclose(np.sqrt(np.diag(difference)), fit.compare_quantiles(high, low)["se"])


@pytest.mark.parametrize("make", [progabide, tilted])
def test_posterior_intervals_have_a_covariance_too(make):
    one = make().at(0.5, interval="posterior")
    # The paper's pooled SD counts the variance between the replicates a little differently.
    np.testing.assert_allclose(np.sqrt(np.diag(one.vcov())), one.summary().query("kind == 'fixed'")["sd"], rtol=2e-3)
    assert one.vcov().attrs == {"interval": "posterior", "df": np.inf}


def test_a_covariance_carries_the_degrees_of_freedom_of_each_interval():
    fit = progabide()
    fixed = fit.summary().query("kind == 'fixed'")
    degrees = fit.vcov().attrs["df_by_term"]
    np.testing.assert_allclose(fixed["upper"], fixed["mean"] + stats.t.ppf(0.975, degrees) * fixed["sd"])
    assert fit.vcov().attrs["df"] == min(degrees) < max(degrees) < 59


def test_one_quantile_prints_its_own_rows_and_refuses_another():
    printed = str(progabide().at(0.75))
    assert "0.75 fixed" in printed and "0.25 fixed" not in printed and "robust" in printed
    with pytest.raises(InputError, match=r"0.9 was not fitted. Choose among \[0.25, 0.5, 0.75\]"):
        progabide().at(0.9)
    with pytest.raises(InputError, match="interval must be one of"):
        progabide().at(0.5, interval="sandwich")


def test_bare_numbers_warn_of_chains_that_have_not_converged():
    fit = jaxqr.fit(FORMULA, DATA, draws=4, warmup=0)
    for ask in (fit.coef, fit.vcov, fit.at(0.5).coef, fit.at(0.5).vcov, lambda: maketables.ETable(fit.at(0.5))):
        with pytest.warns(JaxqrWarning, match="R-hat|ESS|converge"):
            ask()


@pytest.mark.parametrize("make", [progabide, tilted])
def test_a_fit_pickles_after_use(make):
    fit = make()
    printed = str(fit)
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy) == printed
    pd.testing.assert_frame_equal(copy.predict(), fit.predict())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit.at(0.5))).vcov(), fit.at(0.5).vcov())


@pytest.mark.parametrize("make", FITS)
def test_maketables_gives_each_quantile_a_column(make, tmp_path):
    fit = make()
    table = maketables.ETable([fit.at(p) for p in fit.quantiles], coef_fmt="b:.3f (se:.3f) [ci95l:.2f ci95u:.2f] p:.4f")
    assert table.df.shape[1] == len(fit.quantiles)
    table.save("docx", str(tmp_path / "table.docx"))
    word = zipfile.ZipFile(tmp_path / "table.docx").read("word/document.xml").decode()
    term = next(each for each in fit.coef().index if each.startswith("treat"))
    rows = fit.summary().query("term == @term").assign(p=fit.contrast({term: 1})["p_value"].to_numpy())
    sd = fit.summary().query("term == 'sd(Intercept | subject)'")["mean"].iloc[0]
    for text in (table.make("tex"), table.make("html"), word):
        for row in rows.itertuples():
            assert f"quantile {row.quantile:g}" in text
            assert f"{row.mean:.3f} ({row.sd:.3f}) [{row.lower:.2f} {row.upper:.2f}] {row.p:.4f}" in text
        assert all(
            each in text
            for each in ("Observations", str(len(fit.data)), "sd(Intercept by subject)", f"{round(sd, 3):g}")
        )


def test_names_stay_text_in_every_format(tmp_path):
    names = {"y": "cost ($)", "x": "kg/m^2", "subject": "ward #"}
    data = DATA.rename(columns=names).assign(arm=np.where(DATA["treated"], "0%", "-5%"))
    one = jaxqr.fit("`cost ($)` ~ `kg/m^2` + C(arm) + (1 | `ward #`)", data).at(0.5)
    with pytest.warns(JaxqrWarning, match="jaxqr.maketables.ETable keeps it as text"):
        maketables.ETable([one])
    with warnings.catch_warnings(action="error", category=JaxqrWarning):
        table = ETable(one, labels={"Intercept": r"[a_b] & {c}\~"}, caption="R&D", notes="95% <b>", coef_fmt="b:.3f")

    table.save("tex", str(tmp_path / "table.tex"))
    latex = (tmp_path / "table.tex").read_text()
    assert rf"arm=0\% & {one.coef()['C(arm)[T.0%]']:.3f} \\" in latex
    assert not re.search(r"(?<!\\)[#$%_^~]", latex)
    label = r"{[}a\_b] \& \{c\}\textbackslash{}\textasciitilde{}"
    for text in (r"cost (\$)", r"kg/m\textasciicircum{}2", r"ward \#", label, r"R\&D", r"95\% \textless{}b"):
        assert text in latex

    table.save("docx", str(tmp_path / "table.docx"))
    word = zipfile.ZipFile(tmp_path / "table.docx").read("word/document.xml").decode()
    for page in (table.make("html"), word):
        assert all(each in html.unescape(page) for each in (*names.values(), "arm=0%", r"[a_b] & {c}\~", "95% <b>"))
