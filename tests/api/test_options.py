"""The help tells the truth about the defaults, and bad options are refused before anything compiles."""

import inspect

import numpy as np
import pytest
from click.testing import CliRunner
from fits import DATA, FORMULA

import jaxqr
from jaxqr import InputError
from jaxqr.api.job import Job
from jaxqr.api.options import DECLARED, Options
from jaxqr.cli import main
from jaxqr.runner import run

UNSET = {"replicates": 8, "draws": 1000, "warmup": 500, "smoothing": "jitter", "sampler": "blocked"}
"""The defaults that a joint fit does not use, with the values that they hold."""


@pytest.fixture(autouse=True)
def no_compiling(monkeypatch):
    monkeypatch.setattr(run, "Batches", lambda *_: pytest.fail("It began to compile."))


def defaults():
    parameters = inspect.signature(jaxqr.fit).parameters
    return {name: parameters[name].default for name in DECLARED}


def plan(**options):
    """The fitter as it is named in a checkpoint, and the settings of the run."""
    job = Job(FORMULA, Options(**options))
    return repr(job.fitter), job.settings


def test_the_signature_shows_no_default_that_a_joint_fit_does_not_use():
    found = defaults()
    assert {name for name, default in found.items() if repr(default) == "<unset>"} == set(UNSET)
    for name, value in UNSET.items():
        assert found[name] == value
        assert f"{found[name]}" == f"{value}"


@pytest.mark.parametrize("name", ["fit", "validate"])
def test_nor_does_the_command_line(name):
    shown = " ".join(CliRunner().invoke(main, [name, "--help"]).output.split())
    assert "[default: float64]" in shown
    for value in [*UNSET.values(), "<unset>"]:
        assert f"[default: {value}]" not in shown


@pytest.mark.parametrize("joint", [False, True])
def test_defaults_that_are_read_from_the_signature_stay_unset(joint):
    assert plan(**defaults() | {"joint": joint}) == plan(joint=joint)


def test_the_same_values_typed_out_are_the_papers_defaults_and_fix_a_joint_fits_length():
    assert plan(**UNSET) == plan()
    _, joint_settings = plan(**UNSET, joint=True)
    _, paper_settings = plan()
    assert joint_settings == paper_settings


@pytest.mark.parametrize(
    ("options", "name", "value"),
    [
        ({}, "replicates", 8),
        ({"draws": "auto"}, "replicates", 8),
        ({"joint": True}, "replicates", 4),
        ({"joint": True, "draws": "auto"}, "replicates", 4),
        ({"joint": True, "draws": 300}, "replicates", 8),
        ({}, "draws", 1000),
        ({}, "warmup", 500),
        ({"joint": True, "draws": 300}, "warmup", 500),
        ({"draws": "auto"}, "max_draws", 10_000),
        ({"joint": True, "target_ess": 500}, "max_draws", 10_000),
        ({"joint": True}, "max_draws", 4000),
    ],
)
def test_the_help_names_the_value_that_an_unset_option_takes(options, name, value):
    _, settings = plan(**options)
    assert getattr(settings, name) == value
    assert f" {value:,}" in DECLARED[name].explanation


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
        ({"thin": 300}, "draws must be a whole number of at least 1200, not 1000"),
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
