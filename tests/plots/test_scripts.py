"""Names in other scripts, on a machine that has a font for them and on one that has none."""

import html
import warnings
from dataclasses import replace

import pandas as pd
import pytest
from fits import DATA, simulated
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager, rc_context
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
    """A machine with only matplotlib's own fonts. It gives the function that installs another."""
    manager = font_manager.fontManager
    monkeypatch.setattr(manager, "ttflist", [font for font in manager.ttflist if "mpl-data" in font.fname])
    yield manager.addfont
    manager._findfont_cached.cache_clear()


def write_font(path, family):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((500, 800))
    pen.lineTo((1000, 0))
    pen.closePath()
    builder = FontBuilder(1000)
    glyphs = dict.fromkeys([".notdef", "peak"], pen.glyph())
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap(dict.fromkeys(map(ord, NAMES), "peak"))
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": family, "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    return str(path)


def drawn(draw, fit):
    """The figure's texts after drawing, and the warnings about fonts, whether jaxqr's or matplotlib's."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (figure := draw(fit)).png(30)
    messages = [str(each.message) for each in caught]
    return figure.findobj(Text), [each for each in messages if "font" in each]


PLOTS = [(jaxqr.plots.coefficients, "剂量"), (jaxqr.plots.caterpillar, "患者")]


@pytest.mark.parametrize(("draw", "name"), PLOTS)
@pytest.mark.parametrize(("family", "chosen"), [("Microsoft YaHei", []), ("Peaks", ["Peaks"])])
def test_a_usual_font_or_the_users_own_is_used(fit, system_fonts, tmp_path, draw, name, family, chosen):
    system_fonts(write_font(tmp_path / "peaks.ttf", family))
    with rc_context({"font.family": ["sans-serif", *chosen]}):
        texts, messages = drawn(draw, fit)
    named = [each for each in texts if name in each.get_text()]
    assert named and all(family in each.get_fontfamily() for each in named)
    assert messages == []


@pytest.mark.parametrize(("draw", "name"), PLOTS)
def test_with_no_such_font_there_is_one_warning(fit, system_fonts, caplog, draw, name):
    texts, messages = drawn(draw, fit)
    assert any(name in each.get_text() for each in texts)
    assert messages == [fonts.NO_FONT]
    assert caplog.text == ""


@pytest.mark.parametrize("name", ["δόση", "доза", "a\u200db", "undecoded \udc80"])
def test_other_names_need_no_further_font(system_fonts, name):
    table = pd.DataFrame([[1], [2]], columns=pd.Index([name], dtype=object))
    _, messages = drawn(lambda data: jaxqr.plots.response(data, name), table)
    assert messages == []


@pytest.mark.slow
def test_the_report_warns_once_and_says_why_it_has_boxes(fit, system_fonts, tmp_path):
    with pytest.warns(jaxqr.JaxqrWarning, match="drawn as boxes") as caught:
        fit.report(path := tmp_path / "report.html")
    assert len(caught) == 1
    assert fonts.NO_FONT in html.unescape(path.read_text("utf-8"))


@pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")
def test_text_tables_align_by_display_width(fit):
    printed = str(fit).split("\n\n", 2)[2].partition("\n\nNotes")[0]
    kept = plain_text(DATA[:4].assign(**{"患者": ["王", "Jose\u0301", "น้ำ", "Lee"]}))
    for table in (printed, kept):
        assert len({wcswidth(line) for line in table.splitlines() if line}) == 1
    assert wcswidth(shorten(NAMES * 3, 16)) <= 16
