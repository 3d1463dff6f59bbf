"""What the values in a column mean."""

import re

import numpy as np
import pandas as pd
import pytest

from jaxqr.errors import InputError, JaxqrWarning

NAN = np.nan


@pytest.fixture
def column(read):
    """Read the given cells as column x of a tab-separated file."""
    return lambda cells, **options: read("n\tx\n" + "".join(f"1\t{cell}\n" for cell in cells), **options)["x"]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["3.0", "1e2", "+4"], {}, [3, 100, 4]),
        (["1", "NA", ".", "", "#DIV/0!", "null", ".a"], {}, [1] + [NAN] * 6),
        (["None", "NA", "Na", "mild"], {}, ["None", NAN, "Na", "mild"]),
        (["1", "-99", "-99.0", "lost"], {"missing": ["-99", "lost"]}, [1, NAN, NAN, NAN]),
        (["007", "7", "X1"], {}, ["007", "7", "X1"]),
        (["9007199254740993", "", "5"], {}, ["9007199254740993", NAN, "5"]),
        (["1.1", "1.10"], {"text": [" X"]}, ["1.1", "1.10"]),
        (["placebo", "placebo", "10"], {}, ["placebo", "placebo", "10"]),
        (["1.234", "2.345"], {}, [1.234, 2.345]),
        (["1,234", "0,5"], {}, [1.234, 0.5]),
        (["1,234", "1,234,567", "12,34,567"], {}, [1234, 1234567, 1234567]),
        (["1,234"], {"decimal": ","}, [1.234]),
        (["1.234"], {"thousands": "."}, [1234]),
        (["-Inf", "\uff11\uff12"], {}, [-np.inf, 12]),
        (["TRUE", "false"], {}, [True, False]),
        (["TRUE", "", "False"], {}, [1, NAN, 0]),
        (["", "NA"], {}, [NAN, NAN]),
    ],
)
def test_values(column, cells, options, expected):
    pd.testing.assert_series_equal(column(cells, **options), pd.Series(expected), check_index=False, check_names=False)


@pytest.mark.parametrize(
    ("cells", "order", "expected"),
    [
        *[([cell], None, "2024-02-01") for cell in ("2024-02-01", "2024/2/1", "1 Feb 2024", "01FEB2024", "1-Feb-24")],
        (["February 1, 2024"], None, "2024-02-01"),
        (["01/02/2024", "13/02/2024"], None, "2024-02-01"),
        (["01/02/2024", "01/13/2024"], None, "2024-01-02"),
        (["01.02.2024"], "dmy", "2024-02-01"),
        (["01/02/24 1:30 PM"], "mdy", "2024-01-02 13:30"),
        (["2024-02-01T10:00:00+01:00"], None, "2024-02-01 09:00"),
    ],
)
def test_dates(column, cells, order, expected):
    dates = column([*cells, "NA"], date_order=order)
    assert dates.iloc[0] == pd.Timestamp(expected)
    assert dates.isna().tolist() == [False] * len(cells) + [True]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "two", "3"], "column 'x' has 'two' on line 3, which is not a number"),
        (["1.5", "2.5", "3,5"], "'3,5' on line 4"),
        (["1", "2", "1_0"], "'1_0' on line 4"),
        (["<5"] * 50 + [str(value) for value in range(5, 40)], "'<5' on line 2"),
        ([f"{value}%" for value in range(30)], "not a plain number"),
        (["TRUE", "FALSE", "maybe"], "'maybe' on line 4"),
        (["1,234", "12"], '--decimal , (decimal="," in Python); for 1234 pass --thousands ,'),
        (["01/02/2024"], "could be 2024-02-01 or 2024-01-02. For the first pass --date-order dmy"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "'01/15/2024' on line 4"),
        (["2024-01-01", "2024-02-30"], "'2024-02-30' on line 3"),
        (["2024-01-31 11:00 AM", "2024-01-31 13:00 AM"], "'2024-01-31 13:00 AM' on line 3"),
        (["2024-01-01", "2024-01-02", "soon"], "'soon' on line 4"),
    ],
)
def test_a_doubtful_value_is_named_with_its_line(column, cells, message):
    with pytest.raises(InputError, match=re.escape(message)):
        column(cells)


def test_other_columns_settle_the_decimal_mark(read):
    assert read("x;z\n1.234;0,5\n", columns=["x"])["x"].tolist() == [1234]
    assert read("x;z\n1.234;0.5\n", columns=["x"])["x"].tolist() == [1.234]
    assert read('x,z\n"1,234",a\n12,b\n')["x"].tolist() == [1234, 12]
    for unsettled in ("x;z\n1.234;5\n", 'x,z\n1.234,"1,2"\n', 'x,z\n"1,234",5\n'):
        with pytest.raises(InputError, match="--decimal"):
            read(unsettled)


@pytest.mark.parametrize("columns", [["y ", "absent"], lambda names: names[:1]])
def test_unwanted_columns_are_not_checked(read, columns):
    table = read("Y,day,dose,note,note\n1,01/02/2024,5,,\n2,01/03/2024,high,,\n", columns=columns)
    assert table["Y"].tolist() == [1, 2]
    assert table["dose"].tolist() == ["5", "high"]


def test_labels_that_differ_only_in_case_draw_a_warning(column):
    with pytest.warns(JaxqrWarning, match="'Placebo' on line 3 and 'placebo'"):
        assert column(["placebo", "Placebo"]).nunique() == 2


def test_a_missing_marker_with_thousands_blanks_no_decimal(column):
    assert column(["9.999", "9,999", "2.5"], missing=["9,999"]).isna().tolist() == [False, True, False]
    assert column(["9,9990", "9,999", "2,5"], missing=["9,999"], decimal=",").isna().tolist() == [True, True, False]


@pytest.mark.filterwarnings("error")
def test_reading_dates_draws_no_warning_from_numpy(read):
    assert read("day,y\n31/01/2024,1\n")["day"].tolist() == [pd.Timestamp("2024-01-31")]
