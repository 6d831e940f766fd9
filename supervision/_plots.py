"""Plots of residuals and of signatures."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from bondgraph._errors import ModelError
from bondgraph._io.plots import literal, mark, panels
from bondgraph._numeric.calls import Array
from bondgraph.supervision._watching.session import Tables

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_STRETCHES = 2000


def residual_plot(
    title: str, time: Array, tables: Tables, origins: Mapping[str, str], shown: Sequence[str], detected_at: float | None
) -> Figure:
    """A panel for each ARR that is `shown`. The tables have a row for each of `origins`."""
    figure, axes = panels(title, len(shown), 1.25 if len(origins) < 9 else 0.95)
    rows = {name: row for row, name in enumerate(origins)}
    for panel, name in zip(axes, shown):
        residual, threshold, alarm = (table[rows[name]] for table in tables[:3])
        kept = telling_samples(residual, np.where(alarm, np.abs(residual), np.nan))
        times, values, bounds = time[kept], residual[kept], threshold[kept]
        panel.fill_between(times, -bounds, bounds, color="tab:green", alpha=0.18, linewidth=0, label="threshold")
        panel.plot(times, values, color="0.25", linewidth=1, label="residual")
        panel.plot(times, np.where(alarm[kept], values, np.nan), ".-", color="tab:red", markersize=1.5, label="alarm")
        panel.set_ylabel(literal(name), rotation=0, ha="right", va="center", fontweight="bold")
        panel.text(1.01, 0.5, literal(origins[name]), transform=panel.transAxes, va="center", color="0.4", fontsize=9)
        panel.yaxis.set_major_formatter("{x:g}")
        if np.isfinite(threshold).any():
            reach = 1.15 * max(np.nanmax(np.abs(residual)), np.quantile(threshold[np.isfinite(threshold)], 0.9))
            panel.set_ylim(-reach, reach)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.align_ylabels(axes)
    axes[0].set_xlim(time[0], max(time[-1], time[0] + 1e-9))
    if detected_at is not None:
        mark(axes, detected_at, "detected")
    return figure


def telling_samples(*series: Array) -> np.ndarray:
    """The samples that a plot of a long log needs: of each stretch, the first and the extremes of each series."""
    count = len(series[0])
    length = -(-count // _MOST_STRETCHES)
    starts = np.arange(0, count, length)
    kept = [starts, np.array([count - 1])]
    for values in series:
        stretches = np.pad(values, (0, -count % length), constant_values=np.nan).reshape(-1, length)
        kept += [starts + np.nan_to_num(sign * stretches, nan=-np.inf).argmax(axis=1) for sign in (1, -1)]
    return np.unique(np.concatenate(kept))


def signature_plot(title: str, signatures: pd.DataFrame, classes: Sequence[Collection[str]]) -> Figure:
    """A row per fault, with those that cannot be told apart together and those that move nothing last."""
    from matplotlib import pyplot

    if signatures.empty:
        raise ModelError(
            f"'{title}' has no {'faults' if len(signatures.columns) else 'ARRs'}, so no signatures to plot."
        )
    groups = [[name for name in signatures.index if name in each] for each in classes]
    hidden = list(signatures.index[~signatures.any(axis=1)])
    order = [name for group in (*groups, hidden) for name in group]
    count = len(signatures.columns)
    width = 2.2 + 0.085 * max(map(len, order)) + 0.36 * count
    figure, axes = pyplot.subplots(figsize=(min(width, 60), min(0.9 + 0.23 * len(order), 60)), layout="constrained")
    rows, columns = np.nonzero(signatures.loc[order].to_numpy())
    axes.scatter(columns, rows, marker="s", s=85, color="#1f5fa8", zorder=3)
    top = -0.5
    for group in filter(None, (*groups, hidden)):
        if len(group) > 1 or group is hidden:
            note, colour = ("not detectable", "0.88") if group is hidden else ("not told apart", "#fef3c7")
            axes.axhspan(top + 0.06, top + len(group) - 0.06, color=colour, linewidth=0)
            axes.text(count - 0.35, top + len(group) / 2, note, va="center", color="0.35", fontsize=9)
        top += len(group)
    axes.set_xticks(range(count), map(literal, signatures.columns), fontsize=9)
    axes.set_yticks(range(len(order)), map(literal, order), fontsize=9)
    axes.set(xlim=(-0.5, count - 0.5), ylim=(len(order) - 0.5, -0.5))
    axes.tick_params(length=0, labeltop=True, labelbottom=len(order) > 20)
    axes.grid(alpha=0.25)
    axes.spines[:].set_visible(False)
    figure.suptitle(literal(f"{title}: fault signatures"), x=0.01, ha="left", fontweight="bold")
    return figure
