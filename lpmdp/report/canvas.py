"""Matplotlib figures as SVG and PNG, without touching its settings, which belong to the program that imports us."""

import contextlib
import importlib
import io
import os
import re
import sys
from typing import IO, Any

# Matplotlib refuses to load if MPLBACKEND names a back end that it does not know, though these files need none.
if "matplotlib" not in sys.modules and (_backend := os.environ.pop("MPLBACKEND", None)) is not None:
    try:
        with contextlib.suppress(ValueError):
            importlib.import_module("matplotlib").rcParams["backend"] = _backend
    finally:
        os.environ["MPLBACKEND"] = _backend

import codecs

from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_mixed import MixedModeRenderer
from matplotlib.backends.backend_svg import FigureCanvasSVG, RendererSVG
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text


class _TextRenderer(RendererSVG):
    """Text stays text, for the viewer's own fonts to draw, so a letter that ours lack is only measured."""

    def _draw_text_as_path(self, *arguments: Any) -> None:
        self._draw_text_as_text(*arguments)

    def get_text_width_height_descent(self, s: str, prop: FontProperties, ismath: Any) -> tuple[float, float, float]:
        font = font_manager.get_font(font_manager.findfont("DejaVu Sans"))
        known = "".join(letter if font.get_char_index(ord(letter)) else "W" for letter in s)
        return super().get_text_width_height_descent(known, prop, ismath)


class _TextCanvas(FigureCanvasSVG):
    def print_svg(self, filename: Any, **_: Any) -> None:
        self.figure.dpi = 72
        width, height = 72 * self.figure.get_size_inches()
        renderer = _TextRenderer(width, height, codecs.getwriter("utf-8")(filename), metadata={"Date": None})
        mixed = MixedModeRenderer(self.figure, width / 72, height / 72, 72, renderer)
        self.figure.draw(mixed)  # type: ignore[arg-type]
        mixed.finalize()


def svg_of(figure: Figure, name: str) -> str:
    """With identifiers that are the same on every run, and that no figure of another name shares."""
    _without_tex(figure)
    buffer = io.BytesIO()
    _TextCanvas(figure).print_svg(buffer)
    numbers: dict[str, int] = {}

    def renamed(match: re.Match[str]) -> str:
        return f"{match[1]}{name}-{numbers.setdefault(match[2], len(numbers))}"

    return re.sub(r'(<[^<>]*?(?:id="|"#|\(#))([a-z][0-9a-f]{10})\b', renamed, buffer.getvalue().decode())


def write_png(figure: Figure, target: IO[bytes]) -> None:
    _without_tex(figure)
    figure.set_dpi(160)
    FigureCanvasAgg(figure).print_png(target)


def _without_tex(figure: Figure) -> None:
    for text in figure.findobj(Text):
        text.set_usetex(False)
