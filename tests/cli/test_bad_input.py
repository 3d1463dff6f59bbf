"""Bad input exits 2 with one message, before anything is compiled."""

import os
from pathlib import Path

import h5py
import pytest

pytestmark = pytest.mark.usefixtures("no_compiling")


def assert_refused(result, *phrases):
    assert result.stdout == ""
    assert "in Python" not in result.stderr
    for phrase in phrases:
        assert phrase in result.stderr


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("count", -1, "is negative"),
        ("count", 2.5, "use --exposure"),
        ("count", "many", "pass --missing many;"),
        ("dose", "inf", "not finite"),
        ("weight", -2, "negative weight"),
    ],
)
def test_a_bad_cell_is_named_by_column_and_line(fit, visits, column, value, message):
    table = visits.assign(weight=1).astype({column: object})
    table.loc[[10, 20], column] = value
    table.to_csv("visits.csv", index=False)
    assert_refused(fit("--weights", "weight", status=2), repr(column), "line 12", message)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.assign(count=0), "all zero"),
        (lambda table: table.assign(subject=1), "at least two subjects"),
        (lambda table: table.assign(dose=None), "no rows to fit"),
        (lambda table: table[:0], "no rows"),
        (lambda table: table.assign(dose="01/02/2024"), "pass --date-order dmy;"),
    ],
)
def test_unusable_tables(fit, visits, change, message):
    change(visits).to_csv("visits.csv", index=False)
    assert_refused(fit(status=2), message)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("count ~ dosse", "Did you mean 'dose'?"),
        ("count ~ log(dose - dose)", "in line 2"),
        ("count ~ dose + offset(log(0 * dose))", "is -inf"),
        ("count ~ dose + I(2 * dose)", "collinear"),
        ("count ~ dose + 1 | subject", "Error: A random effect needs brackets"),
        ("count ~ open('visits.csv')", "open"),
        ("count ~ " + "(" * 50 + "dose" + ")" * 50, "limit"),
        ("count ~ " + "dose + " * 5000 + "1", "limit"),
        ("count ~ poly(dose, 10**6)", "limit"),
    ],
    ids=lambda text: text[:30],
)
def test_bad_formulas(fit, formula, message):
    assert_refused(fit(formula=formula, status=2), message)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--quantiles 50", "For 50%, write 0.5"),
        ("--quantiles 0.5,0.5", "--quantiles must list"),
        ("--quantiles median", "such as 0.25,0.5"),
        ("--quantiles 0.1:0.9", "first:last:step"),
        ("--quantiles 0.1:0.9:nan", "first:last:step"),
        ("--quantiles 0.1:0.9:0", "must rise"),
        ("--quantiles 0.1:0.2:0.9", "longer than the range"),
        ("--quantiles 0.1:0.9:1e-12", "larger step"),
        ("--level 95", "--level must lie strictly between 0 and 1, not 95. For 95%, write 0.95."),
        ("--draws 10.5", "--draws must be a whole number"),
        ("--draws many", "'many' is not a number"),
        ("--max-draws 500", "--max-draws is the cap for --target-ess. Set --target-ess too, or set --draws instead."),
        ("--zeta 0.1 --smoothing interval", "--zeta belongs to the jitter. Leave it out under --smoothing interval."),
        ("--prior flat", "'normal', 'lasso', 'paper'"),
        ("--hyperparameter sd_scal=1", "Did you mean 'sd_scale'?"),
        ("--hyperparameter sd_scale=-1", "must be positive"),
        ("--hyperparameter sd_scale", "NAME=VALUE"),
        ("--weights dosse", "For --weights: the table has no column 'dosse'. Did you mean 'dose'?"),
        ("--cluster dose", "--cluster must be a wider unit that holds each subject whole"),
        ("--header-line 0", "--header-line must be"),
        ("--decimal , --thousands ,", "--decimal and --thousands cannot both"),
        ("--out summary.csv", "--format csv > summary.csv"),
        ("--out absent/fit.nc", "Cannot write absent/fit.nc"),
        ("--out absent/", "must name a file"),
        ("--out .", "is a folder"),
        ("--checkpoint absent/run.npz", "Cannot write absent/run.npz"),
        ("--out fit.nc --checkpoint ./Fit.nc", "would overwrite --out"),
    ],
)
def test_bad_flags(fit, arguments, message):
    assert_refused(fit(*arguments.split(), status=2), message)


@pytest.mark.parametrize("flag", ["--out", "--checkpoint"])
@pytest.mark.parametrize("name", ["visits.csv", "inner/../visits.csv", "~/visits.csv", "symbolic.nc", "hard.nc"])
def test_the_data_file_is_never_overwritten(fit, folder, monkeypatch, flag, name):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(folder))
    os.mkdir("inner")
    os.symlink("visits.csv", "symbolic.nc")
    os.link("visits.csv", "hard.nc")
    before = Path("visits.csv").read_bytes()
    assert_refused(fit(flag, name, status=2), "would overwrite the data file")
    assert Path("visits.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("predict saved.nc visits.csv --out visits.csv", "would overwrite the data file"),
        ("predict saved.nc visits.csv --out ./saved.nc", "would overwrite the saved fit"),
        ("predict saved.nc visits.csv --out predictions.xlsx", "--format"),
        ("predict saved.nc visits.csv --keep subjet", "Did you mean 'subject'?"),
        ("predict saved.nc absent.csv", "no such file"),
        ("predict visits.csv saved.nc", "visits.csv is not a whole jaxqr fit"),
        ("report saved.nc --out saved.nc", "would overwrite the saved fit"),
        ("report saved.nc --out absent/report.html", "Cannot write"),
        ("summary absent.nc", "no file absent.nc"),
        ("fit saved.nc --formula y~x", "such as a saved fit"),
        ("demo --out absent/plot.png", "Cannot write"),
        ("demo --out plot.docx", "'.png'"),
    ],
)
def test_bad_files(run, saved, command, message):
    assert_refused(run(*command.split(), status=2), message)


def test_a_truncated_fit(run, saved):
    os.truncate(saved, os.path.getsize(saved) // 2)
    assert_refused(run("summary", saved, status=2), "truncated")


def test_a_foreign_fit(run):
    h5py.File("foreign.nc", "w").close()
    assert_refused(run("summary", "foreign.nc", status=2), "not a fit that jaxqr saved")


def test_a_newer_fit(run, saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["jaxqr_format"] = 99
    assert_refused(run("summary", saved, status=2), "Upgrade jaxqr")


def test_a_saved_formula_calls_only_listed_functions(run, saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["jaxqr_fit"] = file.attrs["jaxqr_fit"].replace("~ dose", "~ open('made', 'w')")
    assert_refused(run("summary", saved, status=2), "damaged")
    assert not Path("made").exists()
