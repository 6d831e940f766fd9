"""What a notebook shows of a model."""

from __future__ import annotations

import base64

from bondgraph._drawing.picture import Picture
from bondgraph._io.markup import escaped


def figure_html(picture: Picture, caption: str) -> str:
    """The picture is an image, so that the notebook shrinks it to fit and reads no formula into its names."""
    source = base64.b64encode(picture.to_svg().encode()).decode()
    image = f'<img style="max-width:100%" alt="{escaped(picture._title)}" src="data:image/svg+xml;base64,{source}">'
    return f"<div>{image}<pre>{escaped(caption)}</pre></div>"
