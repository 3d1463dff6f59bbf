"""The figure that every plot draws on: a grid of panels under a caption, made without pyplot."""

import io
import math
from itertools import accumulate
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

from jaxqr.charts.fonts import add_fallback_fonts
from jaxqr.design.columns import label
from jaxqr.support import alignment

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
PALE_BLUE = "#56B4E9"
VERMILION = "#D55E00"
GREY = "#666666"
# Widths, in inches.
PANEL_WIDTH = 3.4
LONE_WIDTH = 6.8
CHARACTERS_PER_INCH = 12.5
# Sizes of text, in points.
SMALL = 8.5
MEDIUM = 9.5


class Chart(Figure):
    """A Figure that a notebook shows even when pyplot has never been loaded."""

    def _repr_png_(self) -> bytes:
        return self.png(100)

    def png(self, dpi: int) -> bytes:
        """The chart as a PNG file, on a white background."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=dpi, facecolor="white", transparent=False, metadata={"Software": None})
        return buffer.getvalue()


class Sheet:
    """A chart in the making, which can be laid out again for a narrow screen."""

    def __init__(self, count: int, caption: str, height: float = 2.5) -> None:
        self.figure = Chart()
        self.caption = _without_surrogates(caption)
        self.height = height
        self.figure.set_layout_engine("constrained", h_pad=0.07, w_pad=0.07)
        FigureCanvasAgg(self.figure)
        self.panels = [self.figure.add_subplot(count, 1, place + 1) for place in range(count)]
        for panel in self.panels:
            panel.spines[["top", "right"]].set_visible(False)
            panel.tick_params(labelsize=SMALL)
            panel.ticklabel_format(useMathText=False, useOffset=False)
            panel.locator_params(nbins=5)

    def finish(self, *, narrow: bool = False) -> Chart:
        """Arrange the panels and the text. A narrow chart has one column."""
        count = len(self.panels)
        columns = 1 if narrow else _column_count(count)
        rows = math.ceil(count / columns)
        width = PANEL_WIDTH + 0.4 if narrow else max(columns * PANEL_WIDTH, LONE_WIDTH)
        grid = self.figure.add_gridspec(rows, columns)
        for place, panel in enumerate(self.panels):
            panel.set_subplotspec(grid[place])
        lines = alignment.wrap(self.caption, int(width * CHARACTERS_PER_INCH), break_on_hyphens=False)
        self.figure.suptitle("\n".join(lines), x=0.01, horizontalalignment="left", fontsize=MEDIUM)
        caption_height = 0.17 * len(lines)
        legend_height = 0.5 * len(self.figure.legends)
        self.figure.set_size_inches(width, rows * self.height + caption_height + legend_height)
        add_fallback_fonts(self.figure)
        # Names such as "cost in $ per $1000" are not TeX.
        for text in self.figure.findobj(Text):
            text.set(parse_math=False, usetex=False)
        return self.figure

    def legend(self) -> None:
        """Put a legend below the panels, with the entries of the first panel."""
        entries = self.panels[0].get_legend_handles_labels()
        self.figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False, fontsize=SMALL)


def _column_count(panels: int) -> int:
    if panels == 4:
        return 2
    if panels > 12:
        return 5
    return min(panels, 3)


def sentences(*remarks: str) -> str:
    """A caption from its remarks, of which any may be empty."""
    return " ".join(remark for remark in remarks if remark)


def name_panel(panel: Axes, title: str = "", x: str = "", y: str = "") -> None:
    """Give a panel its title and the names of its axes."""
    panel.set_title("\n".join(alignment.wrap(shorten(title, 64), 34)), fontsize=MEDIUM, fontweight="bold")
    panel.set_xlabel(shorten(x, 44), fontsize=MEDIUM)
    panel.set_ylabel(shorten(y, 44), fontsize=MEDIUM)


def shorten(value: Any, most: int = 24) -> str:
    """A label on one line. The cut is in the middle, because a category's terms differ at the end."""
    text = " ".join(_without_surrogates(label(value)).split())
    if alignment.width(text) <= most:
        return text
    start = _start_of(text, most // 2 - 1)
    end = _start_of(text[::-1], most // 2)[::-1]
    return f"{start}…{end}"


def _start_of(text: str, most: int) -> str:
    """The longest start of the text that is no wider than `most` Latin letters."""
    candidates = text[: 4 * most]  # Accents have no width, so more than `most` characters may fit.
    widths_so_far = accumulate(map(alignment.width, candidates))
    length = sum(width <= most for width in widths_so_far)
    return text[:length]


def _without_surrogates(text: str) -> str:
    """The text with "?" for each byte of a name that could not be decoded, on which matplotlib would fail."""
    return text.encode(errors="replace").decode()
