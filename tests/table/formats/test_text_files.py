"""How a text file is encoded, split and laid out."""

import bz2
import gzip
import re

import pandas as pd
import pytest

from jaxqr.errors import InputError, JaxqrWarning
from jaxqr.table import read_table

CLEAN = "id,site,dose,count\n007,Zürich,1.5,3\n7,Genève,2.25,0\n012,Malmö,-0.5,1200\n"
EXPECTED = pd.DataFrame(
    {"id": ["007", "7", "012"], "site": ["Zürich", "Genève", "Malmö"], "dose": [1.5, 2.25, -0.5], "count": [3, 0, 1200]}
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *BODY = CLEAN.splitlines(keepends=True)
NUMBERED = "".join(f'"{number}",{line}' for number, line in enumerate(BODY, start=1))

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]

SAVED = {
    **{name: CLEAN.encode(name) for name in UNICODE},
    "padded with NUL": CLEAN.replace(",", "\0\0,").replace("\n", "\0\n"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "accents apart": CLEAN.replace("ü", "u\u0308"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",", "   ").replace("\n", " \n "),
    "semicolons": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1200", "1\u202f200"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "thousands apostrophes": CLEAN.replace("1200", "1'200"),
    "counts with a point": CLEAN.replace(",3\n", ",3.0\n"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Trial 12, second year\n\n" + CLEAN,
    "padded title": "Trial 12,,,\nExported,2024-01-31,,\n,,,\n" + CLEAN,
    "long preamble": "# a note\n" * 30 + CLEAN,
    "group names": "Who,,What,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "delimiter after data only": HEADER + "".join(BODY).replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", "\u00a0 , "),
    "spaces around quotes": CLEAN.replace("Genève", ' "Genève" '),
    "write.csv": '"",' + HEADER + NUMBERED,
    "write.table": (HEADER + NUMBERED).replace(",", " "),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAVED)
def test_every_saved_form_gives_the_clean_table(read, form):
    pd.testing.assert_frame_equal(read(SAVED[form]).reset_index(drop=True), EXPECTED)


def test_the_index_is_the_line_that_a_row_starts_on(read):
    table = read('Title\n\nnote,x,y\n"two\nlines",1,2\n\nb,3,4\n')
    assert (table.index.name, table.index.tolist()) == ("line", [4, 7])
    assert table["note"].tolist() == ["two\nlines", "b"]


def test_a_western_code_page_is_read_with_a_warning(read):
    with pytest.warns(JaxqrWarning, match="line 2.*--encoding"):
        assert read(CLEAN.encode("cp1252"))["site"].tolist() == ["Zürich", "Genève", "Malmö"]


@pytest.mark.parametrize("site", ["España", "São João", "m²", "£5", "€", "ÖÄÜ"])
@pytest.mark.parametrize("rows", [1, 20])
def test_one_western_word_is_enough(read, site, rows):
    with pytest.warns(JaxqrWarning, match="cp1252"):
        table = read(("site,y\n" + f"{site},1\n" * rows).encode("cp1252"))
    assert set(table["site"]) == {site}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", UNICODE)
def test_unicode_is_read_though_it_looks_unlike_prose(read, encoding):
    """Left to itself, charset_normalizer takes each of these for another encoding, or for none."""
    for site in ["Москва", "да", "€", "É", "ÉLÈVE", "≥5"]:
        for rows in (1, 20):
            assert set(read(("site,y\n" + f"{site},1\n" * rows).encode(encoding))["site"]) == {site}


@pytest.mark.parametrize(("site", "encoding"), [("Москва", "cp1251"), ("Wrocław", "cp1250"), ("東京", "cp932")])
def test_other_code_pages_must_be_named(read, site, encoding):
    content = f"site,y\n{site},1\n".encode(encoding)
    with pytest.warns(JaxqrWarning, match=rf"not UTF-8.*line 2.*--encoding.*{encoding}"):
        read(content)
    assert read(content, encoding=encoding)["site"].tolist() == [site]


def test_options_overrule_detection(read):
    table = read('A "title\nid:2019:2020\na:1:2\n', header_line=2, delimiter=":")
    assert table.to_dict("index") == {3: {"id": "a", "2019": 1, "2020": 2}}


def test_sparse_rows_and_a_recurring_total_are_data(read):
    assert read("a,b,c,d\nx,,,\ny,1,,\nz,2,3,4\nw,,,\n").shape == (4, 4)
    assert read("knee,y\ntotal,1\npartial,2\ntotal,5\n")["y"].tolist() == [1, 2, 5]
    assert read("maker,y\nShell,1\nTotal,2\n", text=["maker"])["y"].tolist() == [1, 2]


def test_values_without_a_column_name_are_left_out_with_a_warning(read):
    with pytest.warns(JaxqrWarning, match="Column 3.*'check' on line 3"):
        assert read("x,y,\n1,2,\n3,4,check\n").to_dict("list") == {"x": [1, 3], "y": [2, 4]}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("\ufeff\n,,\n", {}, "empty"),
        (HEADER, {}, "no rows"),
        ("".join(BODY), {}, "line 1 looks like data"),
        (CLEAN.replace("2.25", "2,25"), {}, "line 3 has 5 field"),
        (CLEAN.replace(",2.25", ""), {}, "line 3 has 3 field"),
        ("id,dose\n1,2,5\n2,3,5\n", {}, "line 2 has 3 field"),
        (CLEAN[:-8], {}, "cut short"),
        (CLEAN.replace("Genève", '"Genève'), {}, "line 3 has a quote"),
        (CLEAN.replace("Zürich", '"').replace("Malmö", '"'), {}, "line 2 has a quote"),
        (CLEAN + "Total,,,1203\n", {"text": ["id"]}, "line 5 looks like a total"),
        (CLEAN + "Mean,,1.08,401\n", {"columns": ["count"]}, "line 5 looks like a total"),
        (CLEAN + "8,Bern,1,4\n,,,1207\n", {}, "line 6 looks like a total"),
        (CLEAN + "Source: the registry,,,\n", {}, "line 5 looks like a total or footer"),
        (CLEAN + "Source: the registry\n", {}, "footer"),
        (HEADER + ",,mg,\n" + "".join(BODY), {}, "If line 2 holds units"),
        (CLEAN.replace("site", " dose"), {}, "2 columns are named 'dose'"),
        (CLEAN.encode("utf-16")[:-1], {}, "line 4 is not valid utf-16"),
        (CLEAN.encode("utf-16-le")[:-1], {}, "UTF-16 that is cut short"),
        (CLEAN.encode() + b"8,K\xf6ln,1,1\n", {}, "line 5 is not UTF-8"),
        ("site,y\nŁódź,1\nŤapešovo,2\n".encode("cp1250"), {}, "the encoding is unclear"),
        (gzip.compress(CLEAN.encode())[:-9], {}, "cut short"),
        (bytes(range(256)), {}, "not a text file"),
        ("<!DOCTYPE html><p>Sign in</p>", {}, "HTML"),
        ('[{"y": 1}]', {}, "JSON"),
        (CLEAN, {"name": "data.xlsx"}, "not really a .xlsx file"),
        (CLEAN, {"encoding": "klingon"}, "not a text encoding"),
        (CLEAN, {"header_line": 9}, "line 9 cannot be the header"),
        (CLEAN, {"header_line": 0}, "counted from 1"),
        (CLEAN, {"delimiter": ";;"}, "one character"),
        (CLEAN, {"decimal": ",", "thousands": ","}, "cannot both"),
        (CLEAN, {"date_order": "day"}, "'dmy'"),
        (CLEAN, {"text": ["sight"]}, "Did you mean 'site'"),
    ],
    ids=lambda value: value if isinstance(value, str) and "," not in value else "",
)
def test_a_bad_file_or_option_is_named(read, content, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(content, **options)


def test_only_a_local_file_will_do(tmp_path):
    for path, message in [
        (tmp_path, "directory"),
        (tmp_path / "absent.csv", "absent.csv: there is no such file"),
        ((tmp_path / "data.csv").as_uri(), "only local files"),
        (3, "must name a file"),
    ]:
        with pytest.raises(InputError, match=message):
            read_table(path)
