"""Names in other scripts, on a machine that has a font for them and on one that has none."""

import html
import warnings
from dataclasses import replace

import pytest
from fits import DATA, simulated
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.text import Text
from wcwidth import wcswidth

import jaxqr
from jaxqr.charts import fonts
from jaxqr.charts.canvas import shorten
from jaxqr.cli.formats import plain_text
from jaxqr.design import build_design

NAMES = "发作次数剂量患者"


@pytest.fixture(scope="module")
def fit():
    """The shared fit's draws under other names."""
    data = DATA.assign(subject=DATA["subject"].map("患者{}".format)).rename(columns={"y": "发作次数", "x": "剂量"})
    design = build_design("发作次数 ~ 剂量 + treated + (1 | subject)", data)
    return jaxqr.Fit(replace(simulated()._posterior, design=design))


@pytest.fixture
def system_fonts(monkeypatch):
    """A machine with only matplotlib's own fonts, and the list of files that are installed on it later."""
    own = [font for font in font_manager.fontManager.ttflist if "mpl-data" in font.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: installed)
    installed = []
    fonts._installed.cache_clear()
    yield installed
    fonts._installed.cache_clear()


def write_font(path):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((500, 800))
    pen.lineTo((1000, 0))
    pen.closePath()
    builder, glyphs = FontBuilder(1000), dict.fromkeys([".notdef", "peak"], pen.glyph())
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap(dict.fromkeys(map(ord, NAMES), "peak"))
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Peaks", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    return str(path)


def drawn(draw, fit):
    """The figure's text after drawing, and the warnings other than the fit's own. A box draws one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (figure := draw(fit)).png(30)
    messages = [str(each.message) for each in caught]
    return " ".join(each.get_text() for each in figure.findobj(Text)), [each for each in messages if "font" in each]


PLOTS = [(jaxqr.plots.coefficients, "剂量", "JiLiang"), (jaxqr.plots.caterpillar, "患者", "HuanZhe")]


@pytest.mark.parametrize(("draw", "name", "latin"), PLOTS)
def test_a_font_that_has_the_glyphs_is_used(fit, system_fonts, tmp_path, caplog, draw, name, latin):
    system_fonts.append(write_font(tmp_path / "peaks.ttf"))
    text, messages = drawn(draw, fit)
    assert (name in text, latin in text, messages, caplog.text) == (True, False, [], "")


@pytest.mark.parametrize(("draw", "name", "latin"), PLOTS)
def test_with_no_such_font_names_are_spelled_and_one_warning_says_how(fit, system_fonts, draw, name, latin):
    text, (message,) = drawn(draw, fit)
    assert (name in text, latin in text) == (False, True)
    assert f"{name} as {latin}" in message


@pytest.mark.slow
def test_the_report_ties_the_spelled_names_to_the_real_ones(fit, system_fonts, tmp_path):
    with pytest.warns(jaxqr.JaxqrWarning, match="No installed font") as caught:
        fit.report(path := tmp_path / "report.html")
    assert len(caught) == 1
    assert "发作次数 as FaZuoCiShu" in html.unescape(path.read_text("utf-8"))


@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
def test_text_tables_align_by_display_width(fit):
    printed = str(fit).split("\n\n", 2)[2].partition("\n\nNotes")[0]
    kept = plain_text(DATA[:4].assign(**{"患者": ["王", "Jose\u0301", "น้ำ", "Lee"]}))
    for table in (printed, kept):
        assert len({wcswidth(line) for line in table.splitlines() if line}) == 1
    assert wcswidth(shorten(NAMES * 3, 16)) <= 16
