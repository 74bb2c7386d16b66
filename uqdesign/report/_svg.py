"""A figure as SVG whose text stays text, which a browser can draw where matplotlib's fonts cannot.

`savefig` offers that, and repeatable ids, only through `rcParams`, which every thread shares.
"""

import hashlib
import io
from typing import Any, Literal

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

# Matplotlib's SVG renderer measures in points.
_POINTS_PER_INCH = 72
# Measured in place of a character that the font lacks: about as wide and tall as an ideograph.
_STAND_IN = "W"


class _Renderer(RendererSVG):
    def _draw_text_as_path(self, *arguments: Any, **options: Any) -> None:
        self._draw_text_as_text(*arguments, **options)

    def _make_id(self, type: str, content: object) -> str:
        return type + hashlib.sha256(str(content).encode()).hexdigest()[:10]

    def get_text_width_height_descent(
        self, s: str, prop: FontProperties, ismath: bool | Literal["TeX"]
    ) -> tuple[float, float, float]:
        font = get_font(findfont(prop))
        known = "".join(c if font.get_char_index(ord(c)) else _STAND_IN for c in s)
        return super().get_text_width_height_descent(known, prop, ismath)


class _Canvas(FigureCanvasBase):
    """Has the layout measure its text with the renderer that will draw it."""

    def __init__(self, figure: Figure, renderer: _Renderer) -> None:
        super().__init__(figure)
        self._renderer = renderer

    def get_renderer(self) -> _Renderer:
        return self._renderer


def as_svg(figure: Figure) -> bytes:
    """The same bytes for the same figure, which is left fit for no other format."""
    width, height = _POINTS_PER_INCH * figure.get_size_inches()
    text = io.StringIO()
    renderer = _Renderer(width, height, text, metadata={"Date": None})
    _Canvas(figure, renderer)
    figure.set_dpi(_POINTS_PER_INCH)
    figure.draw(renderer)
    renderer.finalize()
    return text.getvalue().encode()
