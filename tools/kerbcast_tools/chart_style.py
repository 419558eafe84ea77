"""How every chart that matplotlib draws looks."""

import io
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b", "#b2b200")
STYLE: Any = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#ececec",
    "axes.axisbelow": True,
    "legend.frameon": False,
    "svg.hashsalt": "kerbcast",
    "text.parse_math": False,
}


@contextmanager
def drawing() -> Iterator[None]:
    """Make and save a figure within this. The caller's own settings for matplotlib are put back afterwards."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that no font has
        yield


def set_title(axes: Axes, text: str, width: int) -> None:
    """A title that holds a user's name. It is broken into lines of about ``width`` letters, in fonts that have them."""
    axes.set_title(textwrap.fill(text, width), loc="left", fontweight="bold", fontsize=11, family=_fonts_for(text))


def _fonts_for(text: str) -> list[str]:
    """The usual font, and as many others on this machine as it takes to have every letter."""
    families, missing = list[str](), set(map(ord, text))
    usual = font_manager.FontEntry(str(font_manager.findfont("DejaVu Sans")), name="DejaVu Sans")
    for font in (usual, *sorted(font_manager.fontManager.ttflist, key=lambda font: font.name)):
        is_placeholder = font.name.startswith(("Last Resort", "cm", "STIX"))  # these have codes that they cannot draw
        if (
            missing
            and not is_placeholder
            and (held := missing & font_manager.get_font(font.fname).get_charmap().keys())
        ):
            families.append(font.name)
            missing -= held
    return families


def picture_of(figure: Figure, form: str) -> bytes:
    """``form`` is ``png`` or ``svg``. The same figure gives the same bytes."""
    figure.savefig(buffer := io.BytesIO(), format=form, metadata={"Date": None} if form == "svg" else None)
    return buffer.getvalue()
