"""The command that takes a bundled model through the whole pipeline."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from bondgraph._errors import DataError
from bondgraph.cli._loading import bundled, bundled_system
from bondgraph.cli._terminal import AsJson, answer, say


def demo(
    name: Annotated[str, typer.Argument(metavar="[NAME]", help="A bundled model.")] = "reactor_plant",
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for plots and files.")] = Path("bondgraph-demo"),
    as_json: AsJson = False,
) -> None:
    """Inject a fault in a bundled plant and name and size it."""
    module = bundled(name)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot make the folder {out}: {error.strerror}.") from None

    from bondgraph._io.atomic import save_table
    from bondgraph._io.plots import save_figure
    from bondgraph.supervision import analyze

    plan = module.DEMO
    shown = f"{name}:{plan.variant}" if plan.variant else name
    say(f"Compiling {shown} and deriving its ARRs...")
    system = bundled_system(name, plan.variant)
    steady = system.steady_state() if plan.settles else system.initial_state()
    linear = system.linearize(at=steady, pade=plan.pade, period=plan.period)
    design = analyze(system, arrs=plan.arrs)

    say("Simulating a healthy run and a faulty one...")
    healthy = system.simulate(plan.duration, inputs=plan.healthy_inputs).log(plan.noise, seed=1)
    run = system.simulate(plan.duration, inputs=plan.faulty_inputs, faults=[plan.fault])
    faulty = run.log(plan.noise, seed=2)
    monitor = design.monitor(healthy=healthy)
    report = monitor.run(faulty)

    say("Writing plots and files...")
    names = ("run.png", "residuals.png", "state_space.json", "healthy.csv", "faulty.csv", "monitor.json", "report.html")
    files = [out / each for each in names]
    save_figure(run.plot(), files[0])
    save_figure(report.plot(), files[1])
    linear.save(files[2])
    save_table(healthy, files[3])
    save_table(faulty, files[4])
    monitor.save(files[5])
    report.save(files[6], system, log=faulty)

    fault = plan.fault
    sections = {
        shown: (getattr(module, plan.variant) if plan.variant else module).__doc__.splitlines()[0],
        "Causality": str(system.causality),
        "Steady state" if plan.settles else "Start": ", ".join(
            f"{each} = {steady[each]:.5g}" for each in system.outputs
        ),
        f"Poles there, in {'the z-plane' if linear.period else '1/s'}": ", ".join(
            f"{pole if pole.imag else pole.real:.3g}" for pole in linear.poles()
        ),
        "ARRs, and the junction or law that each checks": "\n".join(
            f"{key}: {each.origin}" + f" ({each.method})" * bool(each.unknowns) for key, each in design.arrs.items()
        ),
        "Fault signature matrix": design.signatures.to_string(index_names=False),
        f"Injected: {fault.mode} of size {fault.size:g} from {fault.start:g} s": str(report),
        "Files": "\n".join(map(str, files)),
    }
    content = {
        "model": shown,
        "states": linear.states,
        "signatures": design.signatures.to_dict("index"),
        "injected": fault.mode,
        "detected_at": report.detected_at,
        "candidates": report.candidates,
        "estimates": {each: asdict(estimate) for each, estimate in report.estimates.items()},
        "files": list(map(str, files)),
    }
    answer("\n\n".join(f"== {heading}\n{text}" for heading, text in sections.items()), content, as_json)
