"""Names in other scripts. Given a list of fonts, matplotlib draws each character with the first one that has it."""

from collections.abc import Iterable

from matplotlib import font_manager, rcParams
from matplotlib.figure import Figure
from matplotlib.text import Text

from jaxqr.errors import warn

FALLBACKS = (
    # Linux
    "Noto Sans CJK SC",
    "Noto Sans CJK JP",
    "WenQuanYi Micro Hei",
    "Noto Sans Devanagari",
    "Noto Sans Thai",
    # macOS
    "Arial Unicode MS",
    # Windows
    "Microsoft YaHei",
    "Malgun Gothic",
    "Nirmala UI",
    "Leelawadee UI",
)
"""The usual fonts for the Asian scripts that matplotlib's default font lacks."""
BOXES = "Last Resort High-Efficiency"
"""Matplotlib's font of boxes, from version 3.11. Unless the list names it, matplotlib warns of each box."""
NO_FONT = (
    "Some names are drawn as boxes, because no font in use has their characters. Install one that has them, such as "
    "Noto Sans CJK, and add it to matplotlib's font.family. Matplotlib sees a new font once its cache is deleted."
)


def add_fallback_fonts(figure: Figure) -> None:
    """Offer further fonts to each text that the user's own cannot draw, and warn once if those cannot either."""
    own = rcParams["font.family"]
    texts = [text for text in figure.findobj(Text) if not _can_draw(own, text.get_text())]
    if not texts:
        return
    families = [*own, *_installed(FALLBACKS)]
    for text in texts:
        text.set_fontfamily([*families, *_installed([BOXES])])
        text.set_fontweight("normal")  # Few such fonts have a bold face.
    if not all(_can_draw(families, text.get_text()) for text in texts):
        warn(NO_FONT)


def _installed(families: Iterable[str]) -> list[str]:
    """The families among these that matplotlib knows. It would log a complaint of any other."""
    known = font_manager.get_font_names()
    return [family for family in families if family in known]


def _can_draw(families: list[str], text: str) -> bool:
    """Whether each visible character of the text is in one of these families."""
    lacking = {sign for sign in text if sign.isprintable() and not sign.isascii()}
    for family in families:
        if not lacking:
            break
        path = font_manager.findfont(font_manager.FontProperties(family=[family]))
        font = font_manager.get_font(path)
        lacking = {sign for sign in lacking if not font.get_char_index(ord(sign))}
    return not lacking
