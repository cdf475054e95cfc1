"""Fonts for names in scripts that the usual one lacks."""

from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from cranpos.errors import warn


@cache
def _letters(path: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError):
        return frozenset(font_manager.get_font(path).get_charmap())
    return frozenset()


def choose_fonts(figure: Figure) -> None:
    """Give each text the installed fonts that it needs, and warn once of letters that none has."""
    usual = _letters(font_manager.findfont(font_manager.FontProperties()))
    texts = [
        t
        for t in figure.findobj(Text)
        if any(ord(c) not in usual and c.isprintable() for c in t.get_text())
    ]
    missing, families = (
        {ord(c) for text in texts for c in text.get_text() if c.isprintable()} - usual,
        [],
    )
    for font in font_manager.fontManager.ttflist if missing else ():
        if missing and "Last Resort" not in font.name and missing & _letters(font.fname):
            missing -= _letters(font.fname)
            families.append(font.name)
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if missing:
        shown = "".join(map(chr, sorted(missing)[:5]))
        warn(
            f"no installed font has some letters of the names, such as {shown}, so they are drawn as boxes"
        )
