"""Pictures of the stabilising gains."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from matplotlib import colormaps, pyplot
from matplotlib.figure import Figure

from bondgraph._numeric.calls import Array
from bondgraph.controllers._dead_time import FOPDT, Gains

_MARKERS = "osD^vP*X"


def _pair(title: str) -> tuple[Figure, Any]:
    figure, axes = pyplot.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
    figure.suptitle(title, x=0.01, ha="left", fontweight="bold")
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plot_region(process: FOPDT, boundary: Array, tuned: Mapping[str, Gains], polygons: Mapping[float, Array]) -> Figure:
    figure, (pi, pid) = _pair(
        f"Stabilising gains for gain {process.gain:.4g}, time constant {process.time_constant:.4g} s "
        f"and delay {process.delay:.4g} s"
    )
    pi.fill(*boundary.T, facecolor="0.92", edgecolor="0.3")
    for k, (name, gains) in enumerate(tuned.items()):
        pi.plot(gains.proportional, gains.integral, _MARKERS[k % len(_MARKERS)], label=name)
    pi.set(title="PI", xlabel="proportional", ylabel="integral")
    for k, (proportional, corners) in enumerate(polygons.items()):
        colour = colormaps["viridis"](0.9 * k / len(polygons))
        label = f"{proportional:.3g}" + " (none)" * (not len(corners))
        pid.fill(*corners.T, facecolor=(*colour[:3], 0.08), edgecolor=colour, label=label)
    pid.set(title="PID", xlabel="integral", ylabel="derivative")
    for panel, shown, title in ((pi, tuned, "rule"), (pid, polygons, "proportional")):
        if shown:
            panel.legend(title=title, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def plot_rules(ratios: Array, ultimate: Array, curves: Mapping[str, Array], own: float) -> Figure:
    """Each curve has a row per ratio: the proportional gain, the integral gain and the limit of the latter."""
    figure, (left, right) = _pair("PI rules and their limits of stability (dashed), for a gain K and a time constant τ")
    left.loglog(ratios, ratios * ultimate, "--", color="0.2", label="ultimate gain")
    for name, (proportional, integral, limit) in ((name, each.T) for name, each in curves.items()):
        (line,) = left.loglog(ratios, ratios * proportional, label=name)
        right.loglog(ratios, ratios**2 * integral, color=line.get_color())
        right.loglog(ratios[limit > 0], (ratios**2 * limit)[limit > 0], "--", color=line.get_color(), linewidth=1)
    labels = "μ K proportional", "μ² K τ integral"
    for panel, label in zip((left, right), labels):
        panel.axvline(own, color="0.5", linestyle=":")
        panel.set(xlabel="μ = delay/τ (dotted: this model)", ylabel=label)
    left.legend(frameon=False)
    return figure
