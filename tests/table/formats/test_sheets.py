"""A sheet's own numbers beside its text, and the warnings that openpyxl has for a workbook."""

import datetime
import io
import re
import warnings
import zipfile
from pathlib import Path

import openpyxl
import pytest

import jaxqr.table
from jaxqr.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")

NOTATIONS = [{}, {"decimal": ","}, {"decimal": "."}, {"thousands": "."}, {"thousands": ","}, {"thousands": "space"}]
SHEET = "xl/worksheets/sheet1.xml"


def workbook(**columns):
    book = openpyxl.Workbook()
    for row in [list(columns), *zip(*columns.values(), strict=True)]:
        book.active.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def edited(content, part, pattern, replacement):
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(result := io.BytesIO(), "w") as new:
        assert re.search(pattern, old.read(part))
        for name in old.namelist():
            new.writestr(name, re.sub(pattern, replacement, old.read(name)) if name == part else old.read(name))
    return result.getvalue()


@pytest.mark.parametrize("options", NOTATIONS)
def test_a_numeric_cell_is_never_in_doubt(read, options):
    doses = [1.234, 2.125, 10.375]
    content = workbook(id=[1, 2, 3], y1=doses, y2=[1e-7, 2.5, 1234], note=["1,5", "see file", "ok"])
    assert read(content, **options)["y1"].tolist() == doses
    assert read(content, stack="y", **options)["y"].tolist() == [1.234, 1e-7, 2.125, 2.5, 10.375, 1234]
    assert read(content, text="y1", **options)["y1"].tolist() == ["1.234", "2.125", "10.375"]
    assert jaxqr.read_table(Path(__file__).parent / "files/visits.xls", **options)["dose"].iloc[0] == 1.234


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        ([1.234, "1,5", 2.75], {}, [1.234, 1.5, 2.75]),
        ([1.234, "1.234", "2,5"], {"thousands": "."}, [1.234, 1234, 2.5]),
        ([1.234, "1,234", 7], {"decimal": ","}, [1.234, 1.234, 7]),
    ],
)
def test_only_the_text_of_a_column_has_a_notation(read, cells, options, expected):
    assert read(workbook(id=[1, 2, 3], dose=cells), **options)["dose"].tolist() == expected


def test_numeric_cells_prove_nothing_about_text(read):
    with pytest.raises(InputError, match=r"'1,234' on row 3.*--decimal"):
        read(workbook(id=[1, 2, 3], dose=[2.5, "1,234", 7]))


@pytest.mark.parametrize(
    "edit",
    [
        ("xl/styles.xml", rb"<cellStyles.*</cellStyles>", b""),
        ("xl/styles.xml", rb"<cellXfs.*</cellXfs>", b""),
        ("xl/worksheets/sheet1.xml", b"</worksheet>", rb'<extLst><ext uri="{0}"/></extLst>\g<0>'),
        ("xl/worksheets/sheet1.xml", b"</worksheet>", rb"<headerFooter><oddHeader>x</oddHeader></headerFooter>\g<0>"),
        (
            "xl/workbook.xml",
            rb"<definedNames ?/>",
            b'<definedNames><definedName name="a" localSheetId="7">A1</definedName></definedNames>',
        ),
    ],
)
def test_what_does_not_touch_the_values_draws_no_warning(read, edit):
    filters = list(warnings.filters)
    assert read(edited(workbook(id=[1, 2], y=[3, 4]), *edit))["y"].tolist() == [3, 4]
    assert warnings.filters == filters


@pytest.mark.parametrize(
    "edit",
    [
        (SHEET, b"</sheetData>", rb'\g<0><autoFilter ref="1:1048576"/>'),
        (SHEET, b"<sheetPr>", b'<sheetPr synchVertical="1">'),
        (SHEET, b'left="0.75"', b'left=""'),
        (SHEET, b'ref="A1:B3"', b'ref="A1"'),
        ("docProps/core.xml", rb"T\d\d:\d\d:\d\dZ", b""),
        (
            "xl/workbook.xml",
            rb"<definedNames ?/>",
            b'<definedNames><definedName name="_xlnm.Print_Titles" localSheetId="0">#N/A</definedName></definedNames>',
        ),
    ],
)
def test_a_flaw_that_would_stop_or_mislead_load_workbook_is_passed_over(read, edit):
    assert read(edited(workbook(id=[1, 2], y=[3, 4]), *edit))["y"].tolist() == [3, 4]


def test_cells_of_every_type_with_or_without_their_places(read):
    rows = (
        b'<sheetData><row><c t="inlineStr"><is><r><t>i</t></r><r><t>d</t></r></is></c><c t="str"><v>ok</v></c>'
        b'<c t="str"><v>day</v></c><c t="str"><v>y</v></c></row><row/>'
        b'<row><c><v>1</v></c><c t="b"><v>1</v></c><c t="d"><v>2024-01-02</v></c><c><f>1+2</f><v>2.5E1</v></c></row>'
        b'<row r="7.0"><c><v>2</v></c><c t="b"><v>0</v></c><c/><c t="e"><v>#REF!</v></c></row>'
        b'<row><c r="B8" t="b"><v>0</v></c><c><f>NOW()</f><v/></c><c><v>4</v></c></row></sheetData>'
    )
    table = read(edited(workbook(id=[1]), SHEET, b"<sheetData>.*</sheetData>", rows))
    assert table.index.tolist() == [3, 7, 8]
    assert table[["id", "y"]].fillna(-1).to_dict("list") == {"id": [1, 2, -1], "y": [25, -1, 4]}
    assert table["ok"].tolist() == [True, False, False]
    assert table["day"].dropna().to_dict() == {3: datetime.datetime(2024, 1, 2)}


def test_a_date_past_the_calendar_is_missing(read):
    content = workbook(id=[1, 2], day=[datetime.date(2024, 1, 2), datetime.date(2024, 1, 3)])
    table = read(edited(content, "xl/worksheets/sheet1.xml", b"<v>45294</v>", b"<v>1e12</v>"))
    assert table["day"].isna().tolist() == [False, True]


def test_no_reader_touches_a_setting_of_the_process():
    """Even for a moment: two threads that restore one in the wrong order leave it changed."""
    for path in Path(jaxqr.table.__file__).parent.rglob("*.py"):
        assert not re.search("catch_warnings|simplefilter|filterwarnings|setrecursionlimit", path.read_text()), path
