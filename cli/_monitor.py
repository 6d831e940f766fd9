"""The command that checks a log for faults."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from bondgraph._errors import Error
from bondgraph.cli._groups import grouped
from bondgraph.cli._live import LiveFlags, ServerFlags, follow, open_source
from bondgraph.cli._loading import load_system
from bondgraph.cli._logs import LogFlags
from bondgraph.cli._signatures import Faults, Junction, Unknown
from bondgraph.cli._terminal import FAULT_FOUND, AsJson, ModelName, answer, pairs, say


@grouped
def monitor(
    model: ModelName,
    log: Annotated[str, typer.Argument(metavar="LOG", help="A file, - for standard input, or opc.tcp://HOST:PORT.")],
    healthy: Annotated[list[Path] | None, typer.Option(metavar="LOG", help="A healthy log to calibrate on.")] = None,
    load: Annotated[Path | None, typer.Option(metavar="FILE", help="A monitor saved earlier.")] = None,
    save: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the monitor as JSON.")] = None,
    page: Annotated[
        Path | None, typer.Option("--report", metavar="FILE.html", help="Write the verdict and its evidence as a page.")
    ] = None,
    window: Annotated[
        str | None, typer.Option(metavar="T", help="The length of the filters; by default chosen.")
    ] = None,
    false_alarm_rate: Annotated[
        float | None, typer.Option(metavar="SHARE", help="The share of healthy samples that may alarm.")
    ] = None,
    validation: Annotated[
        list[Path] | None, typer.Option(metavar="LOG", help="A healthy log to check that share on.")
    ] = None,
    uncertainty: Annotated[
        list[str] | None, typer.Option(metavar="NAME=SIZE", help="How far off a parameter or signal may be, as in 5%.")
    ] = None,
    noise: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=SIZE", help="A signal's noise, if the healthy logs do not show it."),
    ] = None,
    cusum: Annotated[bool, typer.Option("--cusum", help="Also alarm on small faults that last.")] = False,
    fault: Faults = None,
    unknown: Unknown = None,
    junction: Junction = False,
    as_json: AsJson = False,
    *,
    reading: LogFlags,
    live: LiveFlags,
    server: ServerFlags,
) -> None:
    """Check a log for faults, or follow live data and print alarms as JSON lines. Exits with 1 if it finds a fault."""
    from bondgraph import supervision
    from bondgraph._io.logs import read_with
    from bondgraph.supervision._design import FALSE_ALARM_RATE
    from bondgraph.supervision._report import check_page_name

    if bool(healthy) == bool(load):
        raise Error("monitor needs either --healthy LOG to calibrate on, or --load FILE.")
    shaping = {
        "--window": window,
        "--false-alarm-rate": false_alarm_rate is not None,
        "--validation": validation,
        "--uncertainty": uncertainty,
        "--noise": noise,
        "--cusum": cusum,
        "--fault": fault,
        "--unknown": unknown,
        "--junction": junction,
    }
    if load and (given := [option for option, value in shaping.items() if value]):
        raise Error(f"{' and '.join(given)} would shape a new monitor, so cannot go with --load.")
    if save and save.resolve() in [each.resolve() for each in (Path(log), *(healthy or ()), *(validation or ()))]:
        raise Error(f"--save would overwrite the log {save}.")
    if save and live.state and save.resolve() == live.state.resolve():
        raise Error("--save and --state need a file each.")
    if page:
        check_page_name(page)
        if page.resolve() in [
            Path(each).resolve() for each in (log, *(healthy or ()), *(validation or ()), load, save) if each
        ]:
            raise Error(f"--report would overwrite {page}.")
    system = load_system(model)
    options = reading.options(signals := [*system.outputs, *system.inputs])
    source = open_source(log, live, server, options, signals)
    if source and page:
        raise Error("--report needs a whole log, so cannot go with live data. Run it on the recorded file.")
    checked: Any = None if source else read_with(log, options)
    if load:
        calibrated = supervision.load_monitor(load, system)
    else:
        design = supervision.analyze(
            system, faults=fault or None, unknown=unknown or (), arrs="junction" if junction else "best"
        )
        calibrated = design.monitor(
            healthy=[read_with(each, options, lenient=True) for each in healthy or ()],
            validation=[read_with(each, options, lenient=True) for each in validation] if validation else None,
            window=window,
            uncertainty=dict(pairs(uncertainty, "--uncertainty", "NAME=SIZE")),
            noise=dict(pairs(noise, "--noise", "NAME=SIZE")),
            cusum=cusum,
            false_alarm_rate=FALSE_ALARM_RATE if false_alarm_rate is None else false_alarm_rate,
        )
        if validation:
            say(f"{calibrated.measured_false_alarm_rate:.2g} of the validation samples alarm.")
    if save:
        calibrated.save(save)
        say(f"Saved the monitor as {save}.")
    if source:
        raise typer.Exit(FAULT_FOUND if follow(calibrated, source, live, options) else 0)
    report = calibrated.run(checked)
    keys = ("detected_at", "candidates", "explanations", "alarmed", "unavailable", "notes")
    content = {key: getattr(report, key) for key in keys}
    content["estimates"] = {name: asdict(each) for name, each in report.estimates.items()}
    answer(report, content, as_json)
    if page:
        report.save(page, system, log=checked)
        say(f"Wrote the report to {page}.")
    if report.detected_at is not None:
        raise typer.Exit(FAULT_FOUND)
