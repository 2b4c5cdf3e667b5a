"""A plot as SVG whose text the browser draws, with whatever fonts it needs.

Matplotlib's settings and Python's warning filters belong to the whole process, so neither is touched.
"""

import codecs
import hashlib
import io
import threading
from collections.abc import Callable
from typing import IO, Any, Literal

import matplotlib
import numpy as np
from matplotlib.backend_bases import GraphicsContextBase
from matplotlib.backends.backend_mixed import MixedModeRenderer
from matplotlib.backends.backend_svg import FigureCanvasSVG, RendererSVG
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.text import Text

_INCHES, _FONT_SIZE, _IMAGE_DPI = (4.8, 3.6), 11, 170
_POINTS_PER_INCH = 72
_MOST_FOR_LABELS = 0.7
"""Of the figure's width or height. Beyond it, fitting the labels in could leave no room for the axes."""

_drawing = threading.Lock()
"""Matplotlib's parser of mathematics, which tick labels use, serves one thread at a time."""


class _Renderer(RendererSVG):
    def get_text_width_height_descent(
        self, s: str, prop: FontProperties, ismath: bool | Literal["TeX"]
    ) -> tuple[float, float, float]:
        """A character that the font lacks is measured as a wide letter."""
        if not ismath and not s.isascii():
            font = get_font(findfont(prop))
            s = "".join(one if font.get_char_index(ord(one)) else "W" for one in s)
        return super().get_text_width_height_descent(s, prop, ismath)

    def _draw_text_as_path(
        self,
        gc: GraphicsContextBase,
        x: float,
        y: float,
        s: str,
        prop: FontProperties,
        angle: float,
        ismath: bool | str,
        mtext: Text | None = None,
    ) -> None:
        """Only TeX's output has to be outlines."""
        way = "_draw_text_as_path" if ismath == "TeX" else "_draw_text_as_text"
        getattr(super(), way)(gc, x, y, s, prop, angle, ismath, mtext)

    def _make_id(self, type: str, content: object) -> str:
        """With no random salt, so that one fit gives one page."""
        return type + hashlib.sha256(str(content).encode()).hexdigest()[:10]


class _Canvas(FigureCanvasSVG):
    def print_svg(self, filename: IO[bytes], *, bbox_inches_restore: object = None, **_: object) -> None:
        self.figure.dpi = _POINTS_PER_INCH
        width, height = self.figure.get_size_inches()
        points = width * _POINTS_PER_INCH, height * _POINTS_PER_INCH
        vector = _Renderer(*points, codecs.getwriter("utf-8")(filename), image_dpi=_IMAGE_DPI, metadata={"Date": None})
        renderer: Any = MixedModeRenderer(
            self.figure, width, height, _IMAGE_DPI, vector, bbox_inches_restore=bbox_inches_restore
        )
        self.figure.draw(renderer)
        renderer.finalize()


def _is_crowded(figure: Figure) -> bool:
    renderer = _Renderer(*figure.bbox.size, io.StringIO())
    boxes = ((ax.get_tightbbox(renderer, for_layout_only=True), ax.bbox) for ax in figure.axes)
    labels = sum(np.subtract(outer.size, inner.size) for outer, inner in boxes if outer)
    return bool((labels > _MOST_FOR_LABELS * np.array(figure.bbox.size)).any())


def as_svg(draw: Callable[..., object]) -> bytes:
    """What `draw(ax=...)` draws."""
    # The page scales the image, so the size of the figure sets how large its text looks.
    scale = matplotlib.rcParams["font.size"] / _FONT_SIZE
    with _drawing:
        figure = Figure((_INCHES[0] * scale, _INCHES[1] * scale), _POINTS_PER_INCH, layout="constrained")
        canvas, buffer = _Canvas(figure), io.BytesIO()
        draw(ax=figure.add_subplot())
        if _is_crowded(figure):
            figure.set_layout_engine("none")
        canvas.print_figure(buffer, format="svg", dpi=_IMAGE_DPI, bbox_inches="tight")
    return buffer.getvalue()
