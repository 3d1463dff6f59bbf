import arviz
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fits import DATA, assert_same_answers, draws, simulated
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqr
from jaxqr import InputError
from jaxqr.posterior.storage import FORMAT_VERSION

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


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    simulated().save(path)
    return path


@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
@settings(derandomize=True, max_examples=10, deadline=None, database=None)
@given(name=TEXT, arms=st.lists(TEXT, min_size=2, max_size=2, unique_by=str.strip), labels=LABELS, seed=st.integers(0))
def test_any_names_and_labels_survive_the_round_trip(tmp_path_factory, name, arms, labels, seed):
    name, arms = f"a{name}z", np.array([f"b{each.strip()}y" for each in arms])
    data = DATA.assign(subject=labels(DATA["subject"]), treated=arms[DATA["treated"]]).rename(columns={"x": name})
    fit = jaxqr.fit(f"y ~ `{name}` + treated + (1 | subject)", data, draws=20, warmup=0, seed=seed)
    path = tmp_path_factory.mktemp("round") / "fit.nc"
    fit.save(path)
    loaded = jaxqr.load(path)
    assert_same_answers(fit, loaded)
    pd.testing.assert_frame_equal(loaded.predict(data), fit.predict())


def test_arviz_opens_the_file(saved):
    beta = arviz.from_netcdf(saved).posterior["beta"].sel(quantile=0.5, term="x")
    np.testing.assert_array_equal(beta.transpose("chain", "draw"), draws(simulated())[1, :, :, 1])


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def fail(tree, path, **_):
        path.write_bytes(b"half")
        raise OSError("disk full")

    before = saved.read_bytes()
    monkeypatch.setattr(xr.DataTree, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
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
