"""The HTML page and the notebook's table."""

import base64
import subprocess
import sys
import warnings
from html.parser import HTMLParser

import pytest
from joint_fits import tilted
from plots.shared_fits import ARMS, bare, mixed, plain

import jaxqr
from jaxqr.analysis.inference.anova import anova_cells
from jaxqr.analysis.text import formatted, summary_caption

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")


class Page(HTMLParser):
    """The tags, the text and the table rows, as a browser would read them."""

    def __init__(self, markup):
        super().__init__()
        self.tags = []
        self.text = ""
        self.rows = []
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "tr":
            self.rows.append([])

    def handle_data(self, data):
        self.text += data
        if self.lasttag == "td" and data.strip():
            self.rows[-1].append(data)

    def values(self, *names):
        return [attributes[name] for _, attributes in self.tags for name in names if name in attributes]


@pytest.fixture(scope="module", params=[*(pytest.param(each, marks=pytest.mark.slow) for each in (mixed, plain)), bare])
def reported(request, tmp_path_factory):
    """A fit, and the page written from its saved copy."""
    fit = request.param()
    folder = tmp_path_factory.mktemp("report")
    fit.save(folder / "fit.nc")
    loaded = jaxqr.load(folder / "fit.nc")
    with warnings.catch_warnings():
        warnings.simplefilter("error", jaxqr.JaxqrWarning)
        loaded.report(folder / "fit.html")
    assert {path.name for path in folder.iterdir()} == {"fit.nc", "fit.html"}
    return fit, Page((folder / "fit.html").read_text("utf-8"))


def test_the_page_holds_the_tests_of_terms(reported):
    fit, page = reported
    if set(fit.summary().query("kind == 'fixed'")["term"]) == {"Intercept"}:
        assert "no term to test" in page.text
    else:
        expected = anova_cells(fit.anova()).astype(str).to_numpy().tolist()
        assert [row for row in page.rows if row[1:2] in (["zero"], ["constant"])] == expected


def unfolded(fit):
    """The summary without the dummies of the one category that is large enough to be given a single line."""
    summary = fit.summary()
    return summary[~summary["term"].str.startswith("clinic[")]


def test_page_and_notebook_hold_the_summary_and_the_notes(reported):
    fit, page = reported
    cells = formatted(unfolded(fit).sort_values("quantile", kind="stable"))
    expected = cells[["term", "mean", "lower", "upper", "sd", "rhat", "ess", "kind"]].to_numpy().tolist()
    for each in (page, Page(fit._repr_html_())):
        assert [row for row in each.rows if len(row) == 8] == expected
        assert all(words in each.text for words in (fit.formula, summary_caption(fit.summary()), *fit.notes))


def test_page_holds_the_diagnostics(reported):
    fit, page = reported
    summary = fit.summary()
    starts = [row[:3] for row in page.rows]
    for level, rows in summary.groupby("quantile"):
        assert [f"{level:g}", f"{rows.rhat.max():.3f}", f"{rows.ess.min():.0f}"] in starts
    for row in fit.calibration().itertuples():
        assert [f"{row.quantile:g}", f"{row.below:.3f}", f"{row.at_or_below:.3f}"] in starts
    changes = fit.influence().merge(unfolded(fit), on=["quantile", "term"])
    largest = changes.loc[(changes.change / changes.sd).abs().idxmax()]
    assert [str(largest.subject), f"{largest.change / largest.sd:+.2f}", largest.term] in starts


def test_page_is_self_contained(reported):
    fit, page = reported
    pictures = page.values("src", "srcset")
    assert len(pictures) == 2 * (4 if fit is bare() else 6)
    assert all(base64.b64decode(each.removeprefix("data:image/png;base64,"))[1:4] == b"PNG" for each in pictures)
    assert set(page.values("href")) == {"data:,", *(f"#{name}" for name in page.values("id"))}
    assert "url(" not in page.text and "@import" not in page.text


def test_users_text_makes_no_markup(reported):
    fit, page = reported
    for each in (page, Page(fit._repr_html_())):
        assert not {"script", "b", "i", "u"} & {tag for tag, _ in each.tags} and not each.values("onload")
        assert (ARMS[1] in each.text) == (fit is mixed())


def test_an_unwritable_path_fails_before_any_drawing(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxqr.report.sections.sections", pytest.fail)
    with pytest.raises(jaxqr.InputError, match="Cannot write"):
        bare().report(tmp_path / "missing" / "fit.html")


def test_a_failure_leaves_the_old_page(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxqr.report.sections.sections", lambda fit, effects: 1 / 0)
    (path := tmp_path / "fit.html").write_text("old")
    with pytest.raises(ZeroDivisionError):
        bare().report(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_the_notebook_table_does_not_load_matplotlib(tmp_path):
    bare().save(tmp_path / "fit.nc")
    code = "import sys, jaxqr; print('<table' in jaxqr.load(sys.argv[1])._repr_html_(), 'matplotlib' in sys.modules)"
    result = subprocess.run([sys.executable, "-c", code, tmp_path / "fit.nc"], capture_output=True, text=True)
    assert result.stdout.split() == ["True", "False"], result.stderr


@pytest.mark.slow
def test_a_joint_fits_page_has_the_transform_and_no_sigma(tmp_path):
    tilted().report(tmp_path / "joint.html")
    page = Page((tmp_path / "joint.html").read_text("utf-8"))
    assert "Where each count lies in its predicted distribution" in " ".join([page.text, *page.values("alt")])
    assert "loading" in page.text and "sigma" not in page.text.lower()
    cells = {cell for row in page.rows for cell in row}
    assert set(formatted(tilted().summary())["mean"]) <= cells
