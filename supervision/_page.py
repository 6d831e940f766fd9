"""A monitor's report as one HTML page: the verdict, the suspect on the flowsheet, then the evidence."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bondgraph._drawing.flowsheet import flowsheet
from bondgraph._errors import ModelError
from bondgraph._io.markup import escaped, table
from bondgraph._io.plots import literal, mark, panels
from bondgraph._io.samples import Channel, Log, Samples, read_samples
from bondgraph._model import Model
from bondgraph._system import System
from bondgraph.supervision._diagnosis.ranking import Estimate
from bondgraph.supervision._monitor import as_system
from bondgraph.supervision._plots import residual_plot, telling_samples

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bondgraph.supervision._report import Report

_MOST_PANELS, _MOST_CANDIDATES = 16, 12
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; background: #fff; margin: 0 auto; max-width: 1120px;
       padding: 24px; overflow-wrap: anywhere; }
header { border-left: 8px solid; border-radius: 4px; padding: 14px 20px; print-color-adjust: exact; }
.fault { border-color: #c81e1e; background: #fdf0f0; }
.healthy { border-color: #1b7f4b; background: #eef8f2; }
.limited { border-color: #a16207; background: #fefae8; }
h1 { font-size: 26px; line-height: 1.25; margin: 0 0 6px; }
h2 { font-size: 19px; margin: 32px 0 6px; break-after: avoid; }
p, ul { margin: 6px 0; }
.aside, summary { color: #52606d; }
summary { cursor: pointer; margin: 10px 0; }
figure { margin: 10px 0; overflow-x: auto; break-inside: avoid; }
svg, img { display: block; max-width: 100%; height: auto; }
img { width: 960px; }
table { min-width: 720px; border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { border-bottom: 1px solid #d5dbe3; padding: 5px 18px 5px 0; text-align: left; vertical-align: top; }
thead th { color: #52606d; font-size: 13px; }
"""


def page(report: Report, model: Model | System, log: Log | None) -> str:
    """It holds no script, and asks for no other file."""
    system = as_system(model, "Report.save")
    structure = system._structure
    for fault in report.candidates:
        if fault not in structure.names and fault not in system._flat.parts:
            raise ModelError(f"'{structure.name}' has no '{fault}'. Give the model that the monitor was made for.")
    channels = {name: Channel(structure.quantities[k].unit, None, False) for name, k in structure.recorded().items()}
    samples = None if log is None else read_samples(log, {name: channels[name] for name in _logged(report, channels)})
    headline = _headline(report)
    suspects = report.explanations[0] if report.explanations else ()
    body = [
        *_verdict(report, headline, structure.name, samples),
        "<h2>Flowsheet</h2>",
        _aside("The likeliest suspect is ringed in red.") if suspects else "",
        f"<figure>{flowsheet(system._flat.hierarchy, None, suspects).to_svg()}</figure>",
        *_candidates(report),
        *_residuals(report),
        *(_readings(report, samples, channels) if samples else ()),
    ]
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escaped(f'{structure.name}: {headline}')}</title>",
        f"<style>{_STYLE}</style>",
    ]
    return "\n".join(["<!DOCTYPE html>", '<html lang="en"><head>', *head, "</head><body>", *body, "</body></html>\n"])


def _logged(report: Report, channels: dict[str, Channel]) -> list[str]:
    """The signals that the monitor read from the log, those of the ARRs that alarmed first."""
    ordered = dict.fromkeys(name for arr in (*report._first_alarms, *report._origins) for name in report._reads[arr])
    return [name for name in ordered if name in channels and name not in report._assumed]


def _headline(report: Report) -> str:
    if report.detected_at is None:
        return "No fault detected" + ", but see the limits below" * bool(report.notes)
    if not report.explanations:
        return "Fault detected, of no known kind"
    return f"Fault detected: {'most likely ' * (len(report.explanations) > 1)}{' and '.join(report.explanations[0])}"


def _verdict(report: Report, headline: str, model: str, samples: Samples | None) -> Iterator[str]:
    kind = "fault" if report.detected_at is not None else "limited" if report.notes else "healthy"
    yield f'<header class="{kind}"><h1>{escaped(headline)}</h1>'
    if report.detected_at is None:
        yield "<p>Every residual that could be judged stayed within its threshold.</p>"
    else:
        yield f"<p>The first alarm came at <b>{_moment(report.detected_at)}</b>.</p>"
    for fault in report.explanations[0] if report.explanations else ():
        yield f"<p><b>{escaped(fault)}</b>: {escaped(report.estimates[fault])}.</p>"
    if others := [" and ".join(each) for each in report.explanations[1:]]:
        more = f"; or {len(others) - 3} more" * (len(others) > 3)
        yield f"<p>The alarms could also come from {escaped('; '.join(others[:3]))}{more}.</p>"
    if report.notes:
        yield f"<ul>{''.join(f'<li>{escaped(note)}</li>' for note in report.notes)}</ul>"
    time, source = report._time, f"{Path(samples.source).name}: " if samples else ""
    yield _aside(f"Model {model}. {source}{len(time):,} samples from {time[0]:.10g} s to {_moment(time[-1])}.")
    yield "</header>"


def _candidates(report: Report) -> Iterator[str]:
    if report.candidates:
        yield "<h2>Candidates</h2>"
        yield _aside("Likeliest first. Each size and onset holds if that fault is the true one; intervals are 95 %.")
        rows = [
            (fault, *_cells(report.estimates[fault]), _moved(report, fault))
            for fault in report.candidates[:_MOST_CANDIDATES]
        ]
        yield f"<figure>{table('Fault', ['Size', 'Onset', 'Course', 'Alarms that it can cause'], rows)}</figure>"
        if rest := report.candidates[_MOST_CANDIDATES:]:
            yield _aside(f"Less likely still: {', '.join(rest)}.")


def _cells(estimate: Estimate) -> tuple[str, str, str]:
    size = "not known"
    if estimate.size is not None and estimate.size_interval is not None:
        size = "{:.4g} {} ({:.4g} to {:.4g})".format(estimate.size, estimate.unit or "", *estimate.size_interval)
    course = estimate.shape + (f" until {estimate.end:.6g} s" if estimate.end is not None else "")
    return size, "{:.6g} s ({:.6g} to {:.6g})".format(estimate.onset, *estimate.onset_interval), course


def _moved(report: Report, fault: str) -> str:
    explained = [name for name in report.alarmed if fault in report._moved_by[name]]
    return "all" if explained == report.alarmed else ", ".join(explained)


def _residuals(report: Report) -> Iterator[str]:
    alarmed = sorted(report.alarmed, key=report._first_alarms.__getitem__)
    silent = [name for name in report._origins if name not in report._first_alarms]
    yield "<h2>Residuals</h2>"
    yield _aside(
        "Each is a balance or a law of the model, worked out from the log. In a healthy plant it stays near zero."
    )
    if alarmed:
        rows = [
            (name, report._origins[name], ", ".join(report._reads[name]), _moment(report._first_alarms[name]))
            for name in alarmed
        ]
        yield f"<figure>{table('Residual', ['Checks', 'Reads', 'First alarm'], rows)}</figure>"
        yield from _residual_figure(report, "Residuals that alarmed", alarmed)
    if silent:
        yield f"<details{' open' * (not alarmed)}><summary>Residuals that did not alarm ({len(silent)})</summary>"
        yield from _residual_figure(report, "Residuals that did not alarm", silent)
        yield "</details>"


def _residual_figure(report: Report, title: str, names: Sequence[str]) -> Iterator[str]:
    shown = names[:_MOST_PANELS]
    yield _image(residual_plot(title, report._time, report._tables, report._origins, shown, report.detected_at), title)
    if rest := names[_MOST_PANELS:]:
        yield _aside(f"Not plotted: {', '.join(rest)}.")


def _readings(report: Report, samples: Samples, channels: dict[str, Channel]) -> Iterator[str]:
    known = {name: values[np.isfinite(values)] for name, values in samples.values.items()}
    still = {name: values[0] for name, values in known.items() if len(values) and not np.ptp(values)}
    names = [name for name in known if name not in still]
    yield "<h2>Readings</h2>"
    if names:
        yield _image(_readings_plot(report, samples, names[:_MOST_PANELS], channels), "The logged signals against time")
    if rest := names[_MOST_PANELS:]:
        yield _aside(f"Not plotted: {', '.join(rest)}.")
    if values := [f"{name} = {value:g} {channels[name].unit or ''}".strip() for name, value in still.items()]:
        yield _aside(f"Constant throughout: {', '.join(values)}.")


def _readings_plot(report: Report, samples: Samples, names: list[str], channels: dict[str, Channel]) -> Figure:
    figure, axes = panels("Signals in the log", len(names), 0.95)
    for panel, name in zip(axes, names):
        values = samples.values[name]
        kept, unit = telling_samples(values), channels[name].unit
        lone = np.isnan(values).any()  # a value between two gaps makes no line
        panel.plot(samples.time[kept], values[kept], ".-" if lone else "-", linewidth=0.9, markersize=1.5)
        panel.set_ylabel(literal(name + f"\n[{unit}]" * bool(unit)), rotation=0, ha="right", va="center")
        panel.ticklabel_format(axis="y", useOffset=False)
    figure.align_ylabels(axes)
    if report.detected_at is not None:
        mark(axes, report.detected_at, "detected")
    return figure


def _image(figure: Figure, description: str) -> str:
    from matplotlib import pyplot

    content = io.BytesIO()
    try:
        figure.savefig(content, format="png", dpi=130)
    finally:
        pyplot.close(figure)
    source = base64.b64encode(content.getvalue()).decode()
    return f'<figure><img alt="{description}" src="data:image/png;base64,{source}"></figure>'


def _aside(text: str) -> str:
    return f'<p class="aside">{escaped(text)}</p>'


def _moment(seconds: float) -> str:
    hours, minutes = divmod(int(seconds // 60), 60)
    return f"{seconds:.10g} s" + f" ({hours} h {minutes} min)" * (hours > 0)
