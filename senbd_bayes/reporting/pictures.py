"""The report's plots, as images that the page can embed."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import NamedTuple

import matplotlib.style
from matplotlib.figure import Figure

from senbd_bayes.reporting import canvas

# The salt keeps ids the same from run to run. Text stays text, so browsers draw any script.
_STYLE = {"svg.hashsalt": "senbd_bayes", "svg.fonttype": "none"}


class Picture(NamedTuple):
    """An image as a data URI, what it shows, its width, and perhaps a form for narrow screens."""

    source: str
    alt: str
    inches: float
    narrow: str | None


def picture(
    draw: Callable[..., object], size: tuple[float, float], alt: str, narrow: bool = False
) -> Picture:
    """Draw with ``draw(ax=...)``; with `narrow`, a second time for narrow screens."""
    slim = _image(draw, (canvas.HALF[0] + 0.3, size[1])) if narrow else None
    return Picture(_image(draw, size), alt, size[0], slim)


def _image(draw: Callable[..., object], size: tuple[float, float]) -> str:
    """Draw outside pyplot and in Matplotlib's own style, whatever the user has set."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, svg = Figure(size, layout="constrained"), io.BytesIO()
        draw(ax=figure.add_subplot())
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator")))
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
