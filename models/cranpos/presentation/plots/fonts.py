"""Fallback fonts, for names in scripts that Matplotlib's default font lacks."""

import sys
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from cranpos.errors import warn

_MAX_LETTERS_IN_WARNING = 5


def choose_fonts(figure: Figure) -> None:
    """Give each text the installed fonts that it needs, and warn once of letters that none has."""
    default_letters = _letters_in_font(font_manager.findfont(font_manager.FontProperties()))
    texts = []
    missing: set[str] = set()
    for text in figure.findobj(Text):
        letters = {letter for letter in text.get_text() if letter.isprintable()}
        if not letters <= default_letters:
            texts.append(text)
            missing |= letters - default_letters

    families, missing = _find_fallback_fonts(missing)
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if missing:
        examples = "".join(sorted(missing)[:_MAX_LETTERS_IN_WARNING])
        warn(
            f"no installed font has some letters of the names, such as {examples}, "
            "so they are drawn as boxes"
        )


def _find_fallback_fonts(letters: set[str]) -> tuple[list[str], set[str]]:
    """Return the names of installed fonts that have the letters, and the letters that none has."""
    families = []
    missing = set(letters)
    for font in font_manager.fontManager.ttflist:
        if not missing:
            break
        if "Last Resort" in font.name:  # It has every letter, but only as a box.
            continue
        supplied = missing & _letters_in_font(font.fname)
        if supplied:
            missing -= supplied
            families.append(font.name)
    return families, missing


@cache
def _letters_in_font(path: str) -> frozenset[str]:
    try:
        code_points = font_manager.get_font(path).get_charmap()
    except (OSError, RuntimeError):  # A font that cannot be read supplies no letter.
        return frozenset()
    return frozenset(chr(code) for code in code_points if code <= sys.maxunicode)
