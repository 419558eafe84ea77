"""How every chart that matplotlib draws looks."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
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
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        yield


def picture_of(figure: Figure, form: str) -> bytes:
    """``form`` is ``png`` or ``svg``. The same figure gives the same bytes."""
    figure.savefig(buffer := io.BytesIO(), format=form, metadata={"Date": None} if form == "svg" else None)
    return buffer.getvalue()
