"""A plot as SVG whose text the browser draws, with whatever fonts it needs.

Matplotlib's settings and Python's warning filters belong to the whole process, so both are left alone. That takes
private methods of matplotlib's renderer. Each is overridden only while it has the parameters that we know, and if
our renderer fails all the same, matplotlib's own draws the plot. The text is then outlines, or the ids are random.
"""

import codecs
import hashlib
import inspect
import io
import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import IO, Any, Literal

import matplotlib
import numpy as np
from matplotlib.backends.backend_svg import FigureCanvasSVG, RendererSVG
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

_INCHES = (4.8, 3.6)
_FONT_SIZE = 11
_IMAGE_DPI = 170
_POINTS_PER_INCH = 72
_MOST_FOR_LABELS = 0.7
"""The share of the figure's width or height beyond which fitting the labels in could leave no room for the axes."""
_TEXT_PARAMETERS = ["self", "gc", "x", "y", "s", "prop", "angle", "ismath", "mtext"]
_ID_PARAMETERS = ["self", "type", "content"]

_drawing = threading.Lock()
"""Matplotlib's parser of mathematics, which tick labels use, serves one thread at a time."""


def _has_hook(name: str, parameters: list[str]) -> bool:
    """Whether matplotlib's SVG renderer has this private method, with these parameters."""
    try:
        return list(inspect.signature(getattr(RendererSVG, name)).parameters) == parameters
    except (AttributeError, TypeError, ValueError):
        return False


class _Renderer(RendererSVG):
    """Matplotlib's SVG renderer, but it leaves the fonts to the browser and makes repeatable ids."""

    _draw_text_as_path: Callable[..., None]
    _make_id: Callable[..., str]

    def __init__(self, *args: Any, **options: Any) -> None:
        # Set on the instance, so that a method that has changed is simply not overridden.
        if _has_hook("_draw_text_as_path", _TEXT_PARAMETERS) and _has_hook("_draw_text_as_text", _TEXT_PARAMETERS):
            self._draw_text_as_path = self._draw_selectable_text
        if _has_hook("_make_id", _ID_PARAMETERS):
            self._make_id = _make_repeatable_id
        super().__init__(*args, **options)

    def get_text_width_height_descent(
        self, s: str, prop: FontProperties, ismath: bool | Literal["TeX"]
    ) -> tuple[float, float, float]:
        """Measure text, counting a character that the font lacks as a wide letter."""
        if not ismath and not s.isascii():
            font = get_font(findfont(prop))
            s = "".join(one if font.get_char_index(ord(one)) else "W" for one in s)
        return super().get_text_width_height_descent(s, prop, ismath)

    def _draw_selectable_text(
        self, gc: Any, x: float, y: float, s: str, prop: FontProperties, angle: float, ismath: Any, mtext: Any = None
    ) -> None:
        """Draw text as text. Only TeX's output has to be outlines."""
        name = "_draw_text_as_path" if ismath == "TeX" else "_draw_text_as_text"
        getattr(super(), name)(gc, x, y, s, prop, angle, ismath, mtext)


def _make_repeatable_id(type: str, content: object) -> str:
    """Return an element's id with no random salt, so that one fit always gives the same page."""
    return type + hashlib.sha256(str(content).encode()).hexdigest()[:10]


class _Canvas(FigureCanvasSVG):
    """A canvas that draws with `_Renderer`."""

    def print_svg(self, filename: IO[bytes], *, bbox_inches_restore: object = None, **_: object) -> None:
        # Imported here, so that its loss costs only this canvas.
        from matplotlib.backends.backend_mixed import MixedModeRenderer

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
    """Whether the labels take so much room that the layout engine could collapse the axes."""
    renderer = _Renderer(*figure.bbox.size, io.StringIO())
    boxes = ((ax.get_tightbbox(renderer, for_layout_only=True), ax.bbox) for ax in figure.axes)
    each = [np.subtract(outer.size, inner.size) for outer, inner in boxes if outer]
    # Panels stand in rows and columns, so only a few axes' labels lie along any one line.
    labels = np.sort(each, axis=0)[-2:].sum(axis=0)
    return bool((labels > _MOST_FOR_LABELS * np.array(figure.bbox.size)).any())


def _draw_figure(draw: Callable[..., object], canvas: type[FigureCanvasSVG], layout: Any, height: float) -> Figure:
    # The page scales the image, so the size of the figure sets how large its text looks.
    scale = matplotlib.rcParams["font.size"] / _FONT_SIZE
    figure = Figure((_INCHES[0] * scale, _INCHES[1] * height * scale), _POINTS_PER_INCH, layout=layout)
    canvas(figure)
    draw(ax=figure.add_subplot())
    return figure


def _print_figure(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.canvas.print_figure(buffer, format="svg", dpi=_IMAGE_DPI, bbox_inches="tight", metadata={"Date": None})
    return buffer.getvalue()


def as_svg(draw: Callable[..., object], height: float = 1.0) -> bytes:
    """Return what `draw(ax=...)` draws, as SVG. `height` is a multiple of the usual one."""
    # Only if the user has set it otherwise is this setting touched: the images would land in the working folder.
    inline = (
        nullcontext() if matplotlib.rcParams["svg.image_inline"] else matplotlib.rc_context({"svg.image_inline": True})
    )
    with _drawing, inline:
        figure = _draw_figure(draw, _Canvas, "constrained", height)
        try:
            if _is_crowded(figure):
                figure.set_layout_engine("none")
            return _print_figure(figure)
        except (AttributeError, ImportError, LookupError, TypeError, ValueError):
            # Matplotlib's internals may have changed. An error of the plot itself is raised again here.
            return _print_figure(_draw_figure(draw, FigureCanvasSVG, "none", height))
