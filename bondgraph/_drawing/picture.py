"""A finished drawing, and the files that it can become."""

from __future__ import annotations

import math
from pathlib import Path
from typing import BinaryIO

from bondgraph._drawing.shapes import PAPER, Line, Shape, extent, moved
from bondgraph._errors import DataError, listing
from bondgraph._io.atomic import PathLike, atomic_file
from bondgraph._io.markup import escaped, printable

_SUFFIXES = (".svg", ".png", ".pdf")
_MARGIN = 18
_MOST_PIXELS, _LONGEST_SIDE = 40e6, 30000
_POINTS = 0.75  # to a CSS pixel


class Picture:
    """A flowsheet or a bond graph. A notebook shows it, and `save` writes it."""

    def __init__(self, title: str, shapes: list[Shape]) -> None:
        box = extent(shapes).grown(_MARGIN)
        self._title, self._shapes = title, moved(shapes, -box.left, -box.top)
        self._width, self._height = math.ceil(box.right - box.left), math.ceil(box.bottom - box.top)

    def __repr__(self) -> str:
        return f"<Picture '{self._title}': {self._width} by {self._height} px>"

    def to_svg(self) -> str:
        """An SVG element that needs no other file. Names in it are text, which can be searched and edited."""
        width, height = self._width, self._height
        opening = (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" '
            'role="img" font-family="DejaVu Sans, Verdana, Arial, sans-serif" stroke-linejoin="round">'
        )
        paper = f'<rect width="{width}" height="{height}" fill="{PAPER}"/>'
        lines = [opening, f"<title>{escaped(self._title)}</title>", paper, *map(_element, self._shapes), "</svg>"]
        return "\n".join(lines) + "\n"

    def save(self, path: PathLike) -> None:
        """Write an .svg, .png or .pdf file, whole or not at all."""
        suffix = picture_suffix(path)
        with atomic_file(path) as file:
            if suffix == ".svg":
                file.write(self.to_svg().encode())
            else:
                self._paint(file, suffix[1:])

    def _repr_svg_(self) -> str:
        return self.to_svg()

    def _paint(self, file: BinaryIO, kind: str) -> None:
        from matplotlib import patches, style
        from matplotlib.figure import Figure

        width, height = self._width, self._height
        zoom = min(2.0, math.sqrt(_MOST_PIXELS / (width * height)), _LONGEST_SIDE / max(width, height))
        with style.context("default"):
            figure = Figure(figsize=(width / 96, height / 96))
            axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))
            axes.set_axis_off()
            for order, shape in enumerate(self._shapes):
                if isinstance(shape, Line):
                    stroke = patches.Polygon(
                        shape.points,
                        closed=shape.fill is not None,
                        facecolor=shape.fill or "none",
                        edgecolor=shape.colour,
                        linewidth=shape.width * _POINTS,
                        linestyle=(0, (4, 3)) if shape.dashed else "-",
                        joinstyle="round",
                        zorder=order,
                    )
                    axes.add_artist(stroke)
                else:
                    axes.text(
                        shape.x,
                        _baseline(shape.y, shape.size),
                        printable(shape.text),
                        size=shape.size * _POINTS,
                        color=shape.colour,
                        weight="bold" if shape.bold else "normal",
                        ha="center" if shape.anchor == "middle" else "left",
                        parse_math=False,
                        zorder=order,
                    )
            figure.savefig(file, format=kind, dpi=96 * zoom)


def picture_suffix(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise DataError(f"Cannot write {path}: the name of a picture must end in {listing(_SUFFIXES, 'or')}.")
    return suffix


def _baseline(middle: float, size: float) -> float:
    return middle + 0.36 * size


def _element(shape: Shape) -> str:
    if isinstance(shape, Line):
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in shape.points)
        dashes = f' stroke-dasharray="{4 * shape.width:g} {3 * shape.width:g}"' * shape.dashed
        return (
            f'<{"polygon" if shape.fill else "polyline"} points="{points}" fill="{shape.fill or "none"}" '
            f'stroke="{shape.colour}" stroke-width="{shape.width:g}"{dashes}/>'
        )
    weight = ' font-weight="bold"' * shape.bold
    return (
        f'<text x="{shape.x:.1f}" y="{_baseline(shape.y, shape.size):.1f}" font-size="{shape.size:g}" '
        f'fill="{shape.colour}" text-anchor="{shape.anchor}"{weight}>{escaped(shape.text)}</text>'
    )
