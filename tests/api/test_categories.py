"""Large categories, which the samplers hold as codes, against the same models with plain columns."""

import joint_fits
import numpy as np
import pytest
from fits import DATA, posterior_table, z_scores

import jaxqr
from jaxqr.design import build_design
from jaxqr.mcmc.priors import PRIORS
from jaxqr.models.separate.fitting.preparation import prepare
from jaxqr.panel import dummies

RANDOM = np.random.default_rng(0)
TABLE = DATA.assign(ward=RANDOM.integers(12, size=len(DATA)), region=DATA["subject"] % 10)
FORMULA = "y ~ factor(ward) + x + factor(region) + (1 | subject)"


@pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
@pytest.mark.parametrize(
    ("terms", "sizes"),
    [
        ("factor(ward) + x + factor(region)", (11, 9)),
        ("0 + factor(ward) + factor(ward):x", (12,)),
        ("factor(ward)", None),
    ],
)
def test_dummies_are_found_however_they_are_standardised(terms, sizes, prior, x64):
    design, panel, basis, *_ = prepare(build_design(f"y ~ {terms}", TABLE), prior)
    assert (panel.dummies and panel.dummies.sizes) == sizes
    np.testing.assert_allclose(panel.covariates(), (design.fixed @ basis.fixed).T[:, panel.rows], atol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
@pytest.mark.parametrize("joint", [False, True])
def test_a_fit_is_that_of_the_plain_columns(joint, monkeypatch):
    monkeypatch.setattr(dummies, "PAIR_COST", 1)
    by_level = jaxqr.fit(FORMULA, TABLE, joint=joint)
    monkeypatch.setattr(dummies, "FEWEST_DUMMIES", 100)
    plain = jaxqr.fit(FORMULA, TABLE, joint=joint, seed=1)
    if joint:
        scores = joint_fits.monte_carlo_scores(by_level, plain)
    else:
        scores = z_scores(posterior_table(by_level), posterior_table(plain))
    assert scores.max() < 4.5
