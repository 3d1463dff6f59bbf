"""What typed files store as text, labels and dates, from the file through to a model's columns."""

import datetime
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from jaxqr.design import build_design, build_rows, design_from_record, design_to_record
from jaxqr.design.checks.provenance import explained
from jaxqr.errors import InputError, JaxqrWarning
from jaxqr.table import as_frame, read_table

pytestmark = pytest.mark.filterwarnings("error::jaxqr.errors.JaxqrWarning")

ROWS = 48
BASE = pd.DataFrame({"id": np.arange(ROWS) // 4, "y": np.arange(ROWS) % 7})
WRITERS = {
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "parquet": lambda table, path: table.to_parquet(path),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "csv": lambda table, path: table.to_csv(path, index=False),
}
TYPED = ["dta", "sav", "xpt", "parquet"]
REGIONS = {1: "west", 2: "north", 3: "east"}


@pytest.fixture
def write(tmp_path):
    """Save BASE with more columns, each repeated to its length."""

    def save(kind, columns, **settings):
        table = BASE.assign(**{name: (list(values) * ROWS)[:ROWS] for name, values in columns.items()})
        WRITERS[kind](table, path := tmp_path / f"data.{kind}", **settings)
        return path

    return save


def design(formula, table, **options):
    with explained(formula, table):
        return build_design(formula, as_frame(table), **options)


@pytest.mark.parametrize("kind", TYPED)
def test_stored_text_stays_text_and_is_a_category(write, kind):
    table = read_table(write(kind, {"site": ["10", "9", "35"], "region": ["NA", "EU"], "note": ["01/02/2024", "<5"]}))
    assert table["site"].tolist()[:3] == ["10", "9", "35"]
    found = design("y ~ site + region", table.query("y > 0"))
    assert (found.terms[1:], found.dropped) == (("site[T.10]", "site[T.35]", "region[T.NA]"), 0)
    assert read_table(write(kind, {"region": ["NA"]}))["region"].eq("NA").all()


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("codes", [[10, 9, 35], ["010", "009", "035"]])
def test_the_option_text_gives_a_category(write, kind, codes):
    table = read_table(write(kind, {"site": codes}), text="site")
    assert design("y ~ site", table).terms[1:] == (f"site[T.{codes[0]}]", f"site[T.{codes[2]}]")


@pytest.mark.parametrize("term", ["as.numeric(dose)", "as.integer(dose)", "I(1 * dose)"])
def test_text_converts_to_the_numbers_that_it_spells_in_a_saved_model_too(write, term):
    table = read_table(write("sav", {"dose": ["40", "5", "NA", "20"]}))
    with pytest.warns(JaxqrWarning, match="Dropped 12 rows"):
        found = design(f"y ~ {term}", table)
    for each in (found, design_from_record(*design_to_record(found))):
        assert each.fixed[:3, 1].tolist() == [40, 5, 20]
        assert build_rows(each, pd.DataFrame({"dose": [7]})).fixed[0, 1] == 7


def test_text_with_a_word_is_never_converted_to_codes(write):
    with pytest.raises(InputError, match="'<5' is not a number"):
        design("y ~ as.numeric(dose)", read_table(write("dta", {"dose": ["40", "<5", "20"]})))


@pytest.mark.parametrize(
    ("values", "advice", "options"),
    [
        (["1.5", "2.25", "3"], r"looks like measurements.*as\.numeric\(x\)", None),
        (list(map(str, range(20, 32))), r"category of 12 levels.*as\.numeric\(x\)", None),
        (["1,5", "2,25", "3"], "measurements.*--decimal ,", {"decimal": ","}),
        (["2024-01-02", "2024-02-03", "2024-05-01"], "dates.*--date-order", {"date_order": "ymd"}),
    ],
)
def test_text_that_looks_like_a_quantity_draws_advice_that_works(write, values, advice, options):
    path = write("parquet", {"x": values})
    with pytest.warns(JaxqrWarning, match=advice):
        design("y ~ x", read_table(path))
    assert len(design("y ~ factor(x)", read_table(path)).terms) == len(values)
    assert len(design("y ~ x" if options else "y ~ as.numeric(x)", read_table(path, **options or {})).terms) == 2


@pytest.mark.parametrize(("values", "error"), [(np.arange(ROWS), "only 48 rows"), (BASE["id"], "collinear")])
def test_the_advice_also_comes_with_an_error(write, values, error):
    with pytest.raises(InputError, match=rf"{error}.*as\.numeric\(x\)"):
        design("y ~ id + x", read_table(write("dta", {"x": [f"{each}.5" for each in values]})))


def test_a_hundred_levels_are_never_fitted_in_silence():
    table = pd.DataFrame({"y": np.arange(200) % 7, "x": [f"{each // 2} mg" for each in range(200)]})
    with pytest.warns(JaxqrWarning, match="'x' enters as a category of 100 levels"):
        design("y ~ x", table)
    assert len(design("y ~ factor(x)", table).terms) == 100


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    "ids",
    [
        ["1.1", "1.10", "2.0"],
        ["12E3", "120E2", "12000"],
        ["-07", "-7", "7"],
        ["1.00000000000000001", "1.00000000000000002", "3"],
        ["2001-2-3", "2001-02-03", "2001-2-4"],
    ],
)
def test_identifiers_that_parse_alike_stay_apart(write, kind, ids):
    assert set(design("y ~ (1 | id)", read_table(write(kind, {"id": ids}))).groupings[0].levels) == set(ids)


def test_long_identifiers_stay_apart(write):
    assert read_table(write("parquet", {"id": [2**60, 2**60 + 1, -9]}), missing=-9)["id"].nunique() == 2
    assert read_table(write("parquet", {"id": [Decimal(f"{2**60}.{end}") for end in "12"]}))["id"].nunique() == 2


def test_twins_under_another_name_are_numbers_until_they_group_rows(write):
    table = read_table(write("csv", {"k": ["0.5", "0.50", "2"], "n": ["3", "3.0", "4"]}))
    assert design("y ~ k + (1 | n)", table).fixed[:3, 1].tolist() == [0.5, 0.5, 2]
    for formula, options in (("y ~ (1 | k)", {}), ("y ~ 1", {"cluster": "k"})):
        with pytest.raises(InputError, match=r"'0\.50' on line 3 and '0\.5' elsewhere.*--text k"):
            design(formula, table, **options)
    with pytest.warns(JaxqrWarning, match="They make one level"):
        design("y ~ factor(k)", table)
    with pytest.warns(JaxqrWarning, match="look like identifiers"):
        assert read_table(write("csv", {"k": ["1.1", "1.10", "2.1"]}))["k"].nunique() == 3


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_mostly_labelled_codes_draw_a_warning_only_as_a_slope(write, kind):
    table = read_table(write(kind, {"region": [1, 2, 3, 4]}, variable_value_labels={"region": REGIONS}))
    for term in ("region", "log(region)", "(region | id)"):
        with pytest.warns(JaxqrWarning, match="Most values of 'region' have a label.*--text region"):
            design(f"y ~ {term}", table)
    for term, size in {"factor(region)": 4, "I(region == 2)": 2, "as.numeric(region)": 2, "(1 | region)": 1}.items():
        assert len(design(f"y ~ {term}", table).terms) == size


@pytest.mark.parametrize("kind", ["dta", "sav"])
@pytest.mark.parametrize(("code", "label", "top"), [(99, "Refused", 6), (99, "k.A.", 150), (-1, "weiss nicht", 6)])
def test_a_labelled_code_among_counts_is_named(write, kind, code, label, top):
    path = write(kind, {"n": [0, 1, 2, top, code]}, variable_value_labels={"n": {0: "none", code: label}})
    message = rf"'n' has the labelled code {code} \('{label}'\).*--missing {code} "
    with pytest.warns(JaxqrWarning, match=message):
        table = read_table(path)
    for formula in ("y ~ n", "y ~ I(n > 1)"):
        with pytest.warns(JaxqrWarning, match=message):
            design(formula, table)
    assert len(design("y ~ n", table[table["n"] != code]).y) == 39
    for missing in (code, label):
        assert read_table(path, missing=[missing])["n"].isna().sum() == 9


def test_the_labelled_ends_of_a_scale_draw_no_warning(write):
    path = write("sav", {"pain": range(11)}, variable_value_labels={"pain": {0: "none", 10: "worst"}})
    assert design("y ~ pain", read_table(path)).terms[1] == "pain"


def test_codes_that_share_a_label_stay_apart(write):
    path = write("dta", {"nurse": [1, 2, 3]}, variable_value_labels={"nurse": {1: "Lee", 2: "Lee", 3: "Roy"}})
    assert read_table(path, text="nurse")["nurse"].tolist()[:3] == ["Lee (1)", "Lee (2)", "Roy"]


DAY = pd.Timestamp("2024-03-01")
SINCE_1960, SINCE_1582 = (
    (DAY.date() - origin).days for origin in (datetime.date(1960, 1, 1), datetime.date(1582, 10, 14))
)


@pytest.mark.parametrize(
    ("kind", "shown_as", "stored", "expected"),
    [
        *(("dta", each, SINCE_1960, DAY) for each in ("%td", "%tdDD/NN/CCYY", "%-tdMonth_dd,_CCYY", "%dM_d,_CY")),
        *(("dta", each, SINCE_1960 * 86_400_000, DAY) for each in ("%tc", "%tcCCYY-NN-DD_HH:MM", "%tcHH:MM")),
        *(("xpt", each, SINCE_1960, DAY) for each in ("DATE9", "MONYY7", "WORDDATE18", "YYQ6", "E8601DA10", "MMYYS7")),
        *(("xpt", each, SINCE_1960 * 86_400, DAY) for each in ("DATETIME20", "DTDATE9", "E8601DT19")),
        *(("sav", each, SINCE_1582 * 86_400, DAY) for each in ("ADATE10", "MOYR8", "QYR8", "DATETIME20")),
        ("sav", "TIME8", 3660, datetime.time(1, 1)),
        ("xpt", "TIME8", 90_000, pd.Timedelta(hours=25)),
        *((kind, each, 770, 770) for kind, each in (("dta", "%tm"), ("dta", "%9.0g"), ("xpt", "DOLLAR8"))),
    ],
)
def test_a_display_format_makes_a_date(write, kind, shown_as, stored, expected):
    column = read_table(write(kind, {"t": [stored, np.nan]}, variable_format={"t": shown_as}))["t"]
    assert (column.iloc[0], column.isna().sum()) == (expected, ROWS / 2)


@pytest.mark.parametrize("kind", TYPED)
def test_a_date_out_of_range_matters_only_if_its_column_is_used(write, tmp_path, kind):
    if kind == "parquet":
        table = pa.table({"y": [0, 1], "t": pa.array([1, 2 * 10**9], pa.date32()), "more": [{"a": [1]}, None]})
        pq.write_table(table, path := tmp_path / "data.parquet")
    else:
        shown_as = {"dta": "%td", "sav": "DATE11", "xpt": "DATE9"}[kind]
        path = write(kind, {"t": [1.0, 1e14]}, variable_format={"t": shown_as})
    assert read_table(path, columns=["y"])["y"].tolist()[:2] == [0, 1]
    with pytest.warns(JaxqrWarning, match="outside the years 1 to 9999, first on row 2"):
        assert read_table(path)["t"].notna().tolist()[:2] == [True, False]


@pytest.mark.parametrize("kind", ["dta", "sav", "xpt"])
def test_a_stray_byte_matters_only_if_its_column_is_used(write, read, kind):
    content = write(kind, {"town": ["Zürich"], "note": ["cafE au lait"]}).read_bytes().replace(b"cafE", b"caf\xe9")
    assert read(content, columns=["town"])["town"].iloc[0] == "Zürich"
    with pytest.warns(JaxqrWarning, match="'note' has text of an unknown encoding"):
        assert read(content)["note"].iloc[0] == "café au lait"


def test_columns_of_one_name_stop_nothing(tmp_path):
    pq.write_table(pa.table([[1], [2], [3]], ["y", "x", "x "]), path := tmp_path / "data.parquet")
    assert read_table(path, columns=["y"]).to_dict("list") == {"y": [1], "x": [2], "x.1": [3]}
    with pytest.warns(JaxqrWarning, match=r"'x' is the first of that name\. Another is read as 'x\.1'"):
        read_table(path)


def test_sas_labels_come_from_the_catalogue_beside_the_file(write, tmp_path, monkeypatch):
    """No library writes a catalogue, so only its reader's answer is supplied."""
    path = write("xpt", {"region": [3, 1, 2]}, variable_format={"region": "AREA8"})
    (tmp_path / "formats.sas7bcat").write_bytes(b"not a catalogue")
    assert read_table(path, text="region")["region"].tolist()[:3] == ["3", "1", "2"]
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda _: (None, SimpleNamespace(value_labels={"AREA": REGIONS})))
    assert read_table(path, text="region")["region"].tolist()[:3] == ["east", "west", "north"]


def test_lags_and_means_follow_what_the_file_stored(write):
    columns = {
        "id": [f"1.{1 + row // 4}" for row in range(ROWS)],
        "t": "1234",
        "n": [0, 1, 2, 4, 99],
        "code": [1, 2, 3],
    }
    labels = {"n": {99: "Refused"}, "code": REGIONS}
    with pytest.warns(JaxqrWarning):
        table = read_table(write("sav", columns, variable_value_labels=labels))
    with pytest.warns(JaxqrWarning) as caught:
        found = design("y ~ lag(n, id, t) + within(code, id)", table)
    assert found.fixed[:3, 1].tolist() == [0, 1, 2]
    assert [str(each.message)[:22] for each in caught][-2:] == ["Column 'n' has the lab", "Most values of 'code' "]
    with pytest.raises(InputError, match="--text k"):
        design("y ~ within(id, k)", read_table(write("csv", {"k": ["0.5", "0.50", "2"]})))
