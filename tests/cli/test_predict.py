import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")
LEVELS = ["0.25", "0.5", "0.75"]


@pytest.fixture
def predict(run, saved):
    def predict_rows(text, *arguments, **options):
        Path("new.csv").write_bytes(text.encode())
        return run("predict", saved, "new.csv", *arguments, **options)

    return predict_rows


def read(result):
    return pd.read_csv(io.StringIO(result.stdout), dtype={"subject": str})


def rows(*subjects):
    return pd.DataFrame({"subject": subjects, "région": "Genève", "dose": 1.0})


@pytest.mark.parametrize("scale", ["count", "jittered", "linear"])
def test_predictions_are_the_librarys(run, saved, expected, scale):
    result = run("predict", saved, "visits.csv", "--scale", scale, "--format", "csv")
    assert list(read(result)) == ["line", *LEVELS]
    np.testing.assert_allclose(read(result)[LEVELS], expected.predict(scale=scale))
    (remark,) = result.stderr.splitlines()
    assert remark.startswith("Warning: The chains have not converged")


@pytest.mark.parametrize("subjects", [["007", "7"], ["7"], ["007"], ["10", "11"], ["10", "11", "newcomer"]])
def test_a_file_with_only_some_subjects_still_finds_them(predict, expected, subjects):
    result = predict(rows(*subjects).to_csv(index=False), "--format", "csv", "--keep", "subject", "--scale", "linear")
    assert read(result)["subject"].tolist() == subjects
    np.testing.assert_allclose(read(result)[LEVELS], expected.predict(rows(*subjects), "linear"))
    assert ("is new to the fit" in result.stderr) == ("newcomer" in subjects)
    assert ("in 1 of 3 rows, first on line 4" in result.stderr) == ("newcomer" in subjects)


def test_007_and_7_stay_apart(predict):
    first, second = read(predict(rows("007", "7").to_csv(index=False), "--format", "csv"))["0.5"]
    assert first > 4 * second


@pytest.mark.parametrize("unseen", ["typical", "population"])
def test_rows_without_subjects_are_unseen_and_said_to_be(predict, expected, unseen):
    result = predict("région,dose\nGenève,1\n", "--unseen", unseen, "--scale", "linear", "--format", "csv")
    np.testing.assert_allclose(read(result)[LEVELS], expected.predict(rows("new"), "linear", unseen=unseen))
    assert f"predicted with --unseen {unseen}" in result.stderr


def test_rows_keep_their_order_lines_and_labels(predict):
    text = "Plan\nline,Note,région,dose,count\nB,=1+1,Genève,2,?\n\nA,03,Genève,0,4\n"
    table = read(predict(text, "--keep", "line", "--keep", "note", "--format", "csv"))
    assert table.iloc[:, :3].to_dict("list") == {"file_line": [3, 5], "line": ["B", "A"], "Note": ["'=1+1", "03"]}
    assert table["0.5"][0] > 2 * table["0.5"][1]


def test_a_row_is_refused_and_never_dropped(predict):
    assert "'dose', line 3: the value is missing" in predict("région,dose\nGenève,1\nGenève,\n", status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "level", "interval"),
    [
        ("--interval robust", 0.95, "robust"),
        ("--level 0.8", 0.8, "robust"),
        ("--interval posterior", 0.95, "posterior"),
    ],
)
def test_intervals_keep_one_row_for_each_of_the_files(predict, expected, arguments, level, interval):
    new = rows("7", None, "007")
    result = predict(new.to_csv(index=False), *arguments.split(), "--keep", "subject", "--format", "json")
    document = json.loads(result.stdout, parse_constant=pytest.fail)
    assert (document["interval"].partition(",")[0], document["level"]) == (interval, level)
    assert [row["subject"] for row in document["predictions"]] == ["7", None, "007"]
    for each in expected.predict_interval(new, level=level, interval=interval).itertuples():
        found = [document["predictions"][each.row][f"{each.quantile}{end}"] for end in ("", "_lower", "_upper")]
        assert found == [each.estimate, each.lower, each.upper]


@pytest.mark.parametrize(("name", "form"), [("out.csv", "csv"), ("out.JSON", "json"), ("out.txt", "table")])
def test_a_file_takes_its_format_from_its_name(run, saved, name, form):
    command = ("predict", saved, "visits.csv", "--keep", "région")
    assert run(*command, "--out", name).stdout == ""
    assert Path(name).read_text("utf-8") == run(*command, "--format", form).stdout


def test_kept_columns_read_as_they_were_written(predict):
    lines = predict("subject,région,dose\n7,Genève,0.25\n,Genève,1\n", "--keep", "subject", "--keep", "dose").stdout
    assert [line.split()[:-3] for line in lines.splitlines()[1:]] == [["2", "7", "0.250"], ["3", "1.000"]]


def test_the_table_leaves_no_row_out(run, saved, expected):
    header, *lines = (line.split() for line in run("predict", saved, "visits.csv").stdout.splitlines())
    assert header == ["line", *LEVELS]
    np.testing.assert_array_equal(np.array(lines, int), np.column_stack([range(2, 82), expected.predict()]))


def test_dates_are_read_in_any_spelling_and_kept_as_dates(fit, run, visits):
    days = pd.to_timedelta((100 * visits["dose"]).round(), unit="D")
    visits.assign(dose=pd.Timestamp("2024-01-01") + days).to_csv("visits.csv", index=False)
    fit("--out", "dated.nc")
    Path("new.csv").write_bytes("région,dose\nGenève,2024-02-01\n".encode())
    command = ("predict", "dated.nc", "new.csv", "--keep", "dose", "--scale", "linear", "--format", "json")
    plain = run(*command).stdout
    assert json.loads(plain)["predictions"][0]["dose"] == "2024-02-01"
    Path("new.csv").write_bytes("région,dose\nGenève,01/02/2024\n".encode())
    assert run(*command, "--date-order", "dmy").stdout == plain
