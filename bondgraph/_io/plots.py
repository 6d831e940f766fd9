"""The look that all plots share. matplotlib is imported only when one is made."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bondgraph._errors import ModelError
from bondgraph._io.atomic import PathLike, atomic_file

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def panels(title: str, count: int, height: float = 1.9) -> tuple[Figure, list[Any]]:
    """A figure of panels one above the other, with time along the bottom."""
    from matplotlib import pyplot

    if not count:
        raise ModelError(f"'{title}' has nothing to plot.")
    figure, grid = pyplot.subplots(
        count, 1, sharex=True, squeeze=False, figsize=(9, 0.9 + height * count), layout="constrained"
    )
    axes = list(grid[:, 0])
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
        panel.margins(x=0)
    axes[0].set_title(title, loc="left", fontweight="bold", parse_math=False)
    axes[-1].set_xlabel("time [s]")
    return figure, axes


def literal(text: object) -> str:
    """A user's text, such that matplotlib reads no formula into it."""
    return str(text).replace("$", r"\$")


def mark(axes: Sequence[Any], time: float, label: str) -> None:
    """A dashed line through all panels, named in the first."""
    for panel in axes:
        panel.axvline(time, color="0.3", linestyle="--", linewidth=1)
    where = axes[0].get_xaxis_transform()
    axes[0].annotate(
        literal(label), (time, 0), xycoords=where, xytext=(4, 3), textcoords="offset points", va="bottom", color="0.3"
    )


def time_plot(
    title: str, table: pd.DataFrame, units: Mapping[Any, str | None], marks: Sequence[tuple[float, str]]
) -> Figure:
    """Columns against time. Those of one known unit share a panel."""
    groups: dict[str, list[str]] = {}
    for name in table.columns:
        groups.setdefault(f"[{units[name]}]" if units[name] else name, []).append(name)
    figure, axes = panels(title, len(groups))
    for panel, (label, names) in zip(axes, groups.items()):
        for name in names:
            panel.plot(table.index, table[name], label=name, linewidth=1.3)
        panel.set_ylabel(literal(label))
        if label not in names:
            panel.legend(panel.lines, map(literal, names), loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    for time, label in marks:
        mark(axes, time, label)
    return figure


def profile_plot(title: str, table: pd.DataFrame, unit: str | None) -> Figure:
    """A table with a row per time and a column per place: a few of its rows as curves, above a map of the whole."""
    import numpy as np
    from matplotlib import colormaps

    figure, (curves, whole) = panels(title, 2, height=2.6)
    places, times, values = table.columns.to_numpy(float), table.index.to_numpy(float), table.to_numpy()
    label = f"[{unit}]" if unit else ""
    # The curves share the motion evenly, not the time, so that a quick start and a long tail both show.
    moved = np.concatenate(([0.0], np.abs(np.diff(values, axis=0)).max(axis=1).cumsum()))
    rows = np.union1d(np.searchsorted(moved, np.linspace(0, moved[-1], 6)[:-1]), [len(times) - 1])
    for row, shade in zip(rows, np.linspace(0.35, 1, len(rows))):
        curves.plot(places, values[row], color=colormaps["Blues"](shade), label=f"{times[row]:.4g} s", linewidth=1.3)
    curves.set_ylabel(label)
    curves.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    mesh = whole.pcolormesh(places, times, values, shading="nearest", rasterized=True)
    figure.colorbar(mesh, cax=whole.inset_axes((1.02, 0, 0.025, 1)), label=label)
    whole.grid(False)
    axis = table.columns.name
    whole.set(xlabel=f"{axis} [m]" if axis in ("position", "size") else axis, ylabel="time [s]")
    return figure


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure in the format that its file name gives, and release it."""
    from matplotlib import pyplot

    with atomic_file(path) as file:
        figure.savefig(file, format=Path(path).suffix.lstrip("."), dpi=110)
    pyplot.close(figure)
