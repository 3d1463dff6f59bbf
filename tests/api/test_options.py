"""Bad options are refused before anything compiles."""

import numpy as np
import pytest
from fits import DATA, FORMULA

import jaxqr
from jaxqr import InputError
from jaxqr.runner import run


@pytest.fixture(autouse=True)
def no_compiling(monkeypatch):
    monkeypatch.setattr(run, "Batches", lambda *_: pytest.fail("It began to compile."))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantiles": 50}, "For 50%, write 0.5"),
        ({"quantiles": (0.5, 1)}, "strictly between 0 and 1"),
        ({"quantiles": np.nan}, "strictly between 0 and 1"),
        ({"quantiles": []}, "one or more different"),
        ({"quantiles": [0.5, 0.5]}, "one or more different"),
        ({"quantiles": 1e-7}, "from 0.0001"),
        ({"prior": "laso"}, "Did you mean 'lasso'"),
        ({"prior": jaxqr.NormalPrior(sd_scale=0)}, "sd_scale must be positive"),
        ({"smoothing": "interval", "zeta": 0.1}, "zeta belongs to the jitter"),
        ({"sampler": "nuts"}, "sampler must be one of"),
        ({"draws": 10.5}, "draws must be a whole number"),
        ({"replicates": 0}, "replicates must be"),
        ({"seed": -1}, "seed must be"),
        ({"dtype": "float16"}, "dtype must be one of"),
        ({"max_draws": 5000}, "Set target_ess too"),
        ({"correction": "bootstrap"}, "correction must be one of"),
        ({"weights": "wieght"}, "wieght"),
        ({"draws": 10**9}, r"would need about .* GiB.*thin=\d+"),
        ({"checkpoint": "no/such/folder/run.npz"}, "Cannot write"),
    ],
)
def test_a_bad_option_names_its_cause(options, message):
    with pytest.raises(InputError, match=message):
        jaxqr.fit(FORMULA, DATA, **options)


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        (FORMULA, DATA.query("subject <= 2"), {"prior": "paper"}, "improper"),
        ("y ~ x + (1 + x | treated)", DATA, {}, "too few for 2 correlated"),
        ("y ~ x", DATA, {"correction": "jackknife"}, "this model has none"),
        (FORMULA, DATA.groupby("subject").head(2), {"correction": "jackknife"}, "3 rows or more"),
        (FORMULA, DATA.assign(w=1e12), {"weights": "w"}, 'use weight_type="sampling"'),
    ],
)
@pytest.mark.filterwarnings("ignore:The weights")
def test_a_model_that_the_data_cannot_carry_is_refused(formula, data, options, message):
    with pytest.raises(InputError, match=message):
        jaxqr.fit(formula, data, **options)


def test_fit_many_names_the_table_at_fault():
    with pytest.raises(InputError, match=r"datasets\[1\].*negative"):
        jaxqr.fit_many(FORMULA, [DATA, DATA.assign(y=-DATA["y"])])
    with pytest.raises(InputError, match=r"For one table, use jaxqr\.fit"):
        jaxqr.fit_many(FORMULA, DATA)
    with pytest.raises(InputError, match="Did you mean 'draws'"):
        jaxqr.fit_many(FORMULA, [DATA], drawz=10)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"folds": 1}, "at least 2"), ({"folds": 61, "holdout": "subjects"}, "only 60"), ({"folds": "fold"}, "fold")],
)
def test_cross_validation_refuses_folds_that_cannot_be_dealt(options, message):
    with pytest.raises(InputError, match=message):
        jaxqr.cross_validate(FORMULA, DATA, **options)
