import datetime
import enum
import json
import uuid
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import arviz
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dateutil import tz
from fits import DATA, FORMULA, assert_same_answers, draws, simulated
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqr
from jaxqr import InputError
from jaxqr.design import build_design
from jaxqr.posterior.storage import FORMAT_VERSION
from jaxqr.table import as_frame

TEXT = st.text(st.characters(categories=["L", "N"], include_characters=" .-/'<>=é"), min_size=1, max_size=8)
LABELS = st.sampled_from(
    [
        lambda ids: ids,
        lambda ids: ids / 4,
        lambda ids: ids.map("{:03d}".format),
        lambda ids: ids.map("é {}".format).astype("category"),
        lambda ids: ids.astype("Int64") + 2**53,
        lambda ids: pd.Timestamp("2020-01-01") + pd.to_timedelta(ids, "D"),
    ]
)
SUMMER = datetime.timezone(datetime.timedelta(hours=2), "CEST")


class Floating(datetime.tzinfo):
    """A zone with summer time and no name."""

    def utcoffset(self, moment):
        return moment and datetime.timedelta(hours=1) + self.dst(moment)

    def dst(self, moment):
        return moment and datetime.timedelta(hours=int(moment.month > 3))

    def tzname(self, _):
        return None


def days(ids, zone=None):
    dates = pd.Timestamp("2020-03-25 12:00") + pd.to_timedelta(ids * 10, "D")
    return dates.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else dates


def objects(make):
    return lambda ids: pd.Series([make(each) for each in ids], dtype=object)


ZONES = {
    "UTC": datetime.UTC,
    "IANA": "Europe/Berlin",
    "fixed": datetime.timezone(-datetime.timedelta(hours=3, minutes=30)),
    "named fixed": SUMMER,
    "fixed, named as an IANA zone": datetime.timezone(datetime.timedelta(hours=1), "CET"),
    "fixed to the second": datetime.timezone(datetime.timedelta(seconds=1172), "LMT"),
    "dateutil fixed": tz.tzoffset("IST", 19800),
    "dateutil IANA": tz.gettz("America/New_York"),
    "dateutil local": tz.tzlocal(),
}
NUMBERS = ["int8", "uint64", "float32", "longdouble", "complex128", "Int16", "Float32", "int64[pyarrow]", "Sparse[int]"]
COLUMN_TYPES = {
    **{name: lambda ids, name=name: ids.astype(name) for name in NUMBERS},
    **{f"zone {name}": lambda ids, zone=zone: days(ids, zone) for name, zone in ZONES.items()},
    "category of zoned dates": lambda ids: days(ids, SUMMER).astype("category"),
    "objects in a nameless zone": objects(lambda n: datetime.datetime(2020, 1 + n % 12, 1, n // 12, tzinfo=Floating())),
    "seconds": lambda ids: days(ids).astype("M8[s]"),
    "date": lambda ids: days(ids).dt.date,
    "period": lambda ids: days(ids).dt.to_period("W"),
    "duration": lambda ids: pd.to_timedelta(ids, "h"),
    "time": objects(lambda n: datetime.time(n // 60, n % 60)),
    "interval": lambda ids: pd.Series(pd.arrays.IntervalArray.from_arrays(ids, ids + 1)),
    "bins": lambda ids: pd.cut(ids, np.arange(-0.5, 1000)),
    "ordered": lambda ids: ids.astype(pd.CategoricalDtype(range(999, -1, -1), ordered=True)),
    "string": lambda ids: ids.map("s{}".format).astype("string"),
    "bytes": objects(lambda n: b"s%d" % n),
    "decimal": objects(lambda n: Decimal(n) / 4),
    "fraction": objects(lambda n: Fraction(n, 7)),
    "huge integer": objects(lambda n: 10**30 + n),
    "mixed": objects(lambda n: n if n % 2 else f"s{n}"),
    "tuple": objects(lambda n: ("s", n)),
    "uuid": objects(lambda n: uuid.UUID(int=n + 10 * 2**124)),
    "enum": objects(enum.Enum("Arm", [f"a{n}" for n in range(999)], start=0)),
}


def with_table(data, formula):
    """The shared fit's draws beside another table of its shape, so that nothing is sampled."""
    return jaxqr.Fit(replace(simulated()._posterior, design=build_design(formula, as_frame(data))))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    simulated().save(path)
    return path


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
@settings(derandomize=True, max_examples=10, deadline=None, database=None)
@given(name=TEXT, arms=st.lists(TEXT, min_size=2, max_size=2, unique_by=str.strip), labels=LABELS, seed=st.integers(0))
def test_any_names_and_labels_survive_the_round_trip(tmp_path_factory, name, arms, labels, seed):
    name = f"a{name}z"
    arms = np.array([f"b{each.strip()}y" for each in arms])
    data = DATA.assign(subject=labels(DATA["subject"]), treated=arms[DATA["treated"]]).rename(columns={"x": name})
    fit = jaxqr.fit(f"y ~ `{name}` + treated + (1 | subject)", data, draws=20, warmup=0, seed=seed)
    path = tmp_path_factory.mktemp("round") / "fit.nc"
    fit.save(path)
    loaded = jaxqr.load(path)
    assert_same_answers(fit, loaded)
    pd.testing.assert_frame_equal(loaded.predict(data), fit.predict())


@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
@pytest.mark.parametrize("kind", COLUMN_TYPES)
def test_every_type_of_column_survives_the_round_trip(tmp_path_factory, kind):
    """The column serves as the subject, as a category and as the index."""
    make = COLUMN_TYPES[kind]
    ids = np.random.default_rng(list(kind.encode())).permutation(120)
    subjects = make(pd.Series(ids[pd.factorize(DATA["subject"])[0]]))
    data = DATA.assign(subject=subjects, treated=make(DATA["treated"])).set_axis(pd.Index(subjects).rename("who"))
    fit = with_table(data, FORMULA.replace("treated", "factor(treated)"))
    path = tmp_path_factory.mktemp("round") / "fit.nc"
    fit.save(path)
    loaded = jaxqr.load(path)
    before = fit._posterior.design
    after = loaded._posterior.design
    assert after.terms == before.terms
    np.testing.assert_array_equal(after.groupings[0].codes, before.groupings[0].codes)
    assert list(map(str, loaded.data["subject"])) == list(map(str, fit.data["subject"]))
    np.testing.assert_array_equal(loaded.predict(data, "linear"), fit.predict(scale="linear"))


def test_text_that_no_file_could_hold_is_refused_before_the_fit():
    with pytest.raises(InputError, match=r"'subject' holds 's\d+\\x00', with a character that is not text"):
        jaxqr.fit(FORMULA, DATA.assign(subject=objects("s{}\0".format)(DATA["subject"])))


@pytest.mark.parametrize("term", ["treated", "factor(treated)"])
@pytest.mark.parametrize("label", ["CEST", "+02", "CET"])
def test_an_early_file_that_gives_only_the_label_of_a_zone_opens(tmp_path, term, label):
    data = DATA.assign(treated=days(DATA["treated"] - 5, SUMMER))
    fit = with_table(data, FORMULA.replace("treated", term))
    path = tmp_path / "fit.nc"
    fit.save(path)
    with h5netcdf.File(path, "a") as file:
        written = json.dumps({"zone": "UTC+02:00", "zone_label": "CEST"})[1:-1]
        assert written in file.attrs["jaxqr_fit"]
        file.attrs["jaxqr_fit"] = file.attrs["jaxqr_fit"].replace(written, f'"zone": "{label}"')
    loaded = jaxqr.load(path)
    assert loaded.data["treated"].tolist() == data["treated"].tolist()
    pd.testing.assert_frame_equal(loaded.predict(data, "linear"), fit.predict(scale="linear"))


def test_arviz_opens_the_file(saved):
    beta = arviz.from_netcdf(saved).posterior["beta"].sel(quantile=0.5, term="x")
    np.testing.assert_array_equal(beta.transpose("chain", "draw"), draws(simulated())[1, :, :, 1])


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def fail(_):
        raise OSError("disk full")

    before = saved.read_bytes()
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match=r"disk full.*fit\.nc"):
        simulated().save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b"y,x\n1,2\n", "middle"])
def test_a_damaged_file_gets_a_clear_message(saved, tmp_path, damage):
    content = saved.read_bytes()
    middle = len(content) // 2
    broken = content[:middle] + bytes(64) + content[middle + 64 :] if damage == "middle" else damage(content)
    (tmp_path / "broken.nc").write_bytes(broken)
    with pytest.raises(InputError, match="truncated, damaged or another kind"):
        jaxqr.load(tmp_path / "broken.nc")


def test_a_foreign_or_newer_file_gets_a_clear_message(saved, tmp_path):
    xr.Dataset({"rain": ("day", [1.0])}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    with pytest.raises(InputError, match="not a fit that jaxqr saved"):
        jaxqr.load(tmp_path / "foreign.nc")
    (tmp_path / "newer.nc").write_bytes(saved.read_bytes())
    with h5netcdf.File(tmp_path / "newer.nc", "a") as file:
        file.attrs["jaxqr_format"] = FORMAT_VERSION + 1
    with pytest.raises(InputError, match=rf"format {FORMAT_VERSION + 1}.*Upgrade jaxqr"):
        jaxqr.load(tmp_path / "newer.nc")


def test_a_formula_inside_a_file_can_call_only_listed_functions(saved, tmp_path):
    (tmp_path / "edited.nc").write_bytes(saved.read_bytes())
    with h5netcdf.File(tmp_path / "edited.nc", "a") as file:
        file.attrs["jaxqr_fit"] = file.attrs["jaxqr_fit"].replace("y ~ x", "y ~ print(x)")
    with pytest.raises(InputError, match="print"):
        jaxqr.load(tmp_path / "edited.nc")
