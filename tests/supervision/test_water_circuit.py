"""Measured logs of a pump and loop: the Skoltech Anomaly Benchmark (Katser and Kozitsin, 2020), by its scoring rule."""

import math
import os
from pathlib import Path

import numpy as np
import pytest
from netlist import graph

import bondgraph as bg
from bondgraph import supervision
from bondgraph.library import Drain, Pump, Reservoir, Valve

SKAB = Path(os.environ.get("BONDGRAPH_DATA", Path(__file__).parents[3] / "shared" / "data")) / "skab"
CALIBRATION = 400

pytestmark = pytest.mark.skipif(not SKAB.is_dir(), reason="set BONDGRAPH_DATA to a folder that holds the skab logs")


def circuit(litres_per_minute):
    """The pump's curve is not published. It is taken to lose a third of its flow at 0.5 bar, half across each valve."""
    flow, rise = litres_per_minute / 60, 5e4
    valves = {name: Valve(cd=flow / math.sqrt(rise / 2)) for name in ("inlet", "outlet")}
    pump = Pump(capacity=1.5 * flow, slip=0.5 * flow / rise)
    model = graph("tank inlet pump outlet back", tank=Reservoir(), pump=pump, back=Drain(), **valves)
    model.add("Q", bg.Sensor(pump.flow / 1000, unit="L/min"))
    return model


def scored(path, **options):
    """The unlatched alarms and the labels, after the samples that are calibrated on."""
    log = bg.read_log(path, columns={"Q": "Volume Flow RateRMS"})
    healthy = log.iloc[:CALIBRATION]
    monitor = supervision.analyze(circuit(healthy["Q"].mean())).monitor(healthy=healthy, **options)
    alarms = monitor.run(log).alarms.any(axis=1).to_numpy()
    labels = log["anomaly"].to_numpy() == 1 if "anomaly" in log else np.zeros(len(log), bool)
    return alarms[CALIBRATION:], labels[CALIBRATION:]


def valve_score(**options):
    """F1, and the number of alarms before a fault."""
    files = [scored(path, **options) for path in sorted(SKAB.glob("valve*/*.csv"))]
    assert len(files) == 10
    alarms, labels = map(np.concatenate, zip(*files))
    hits = (alarms & labels).sum()
    return hits / (hits + (alarms != labels).sum() / 2), sum(each[: np.argmax(truth)].sum() for each, truth in files)


def test_partly_closed_valves_are_found_with_no_alarm_before_them():
    score, early = valve_score()
    assert score >= 0.83
    assert early == 0


def test_declared_drift_silences_the_long_healthy_record_and_hides_small_faults():
    """The 4 % is that record's own range, rounded up, so its silence shows the means and predicts nothing."""
    record, drift = SKAB / "anomaly-free" / "anomaly-free.csv", {"uncertainty": {"Q": "4 %"}}
    assert scored(record)[0].mean() > 0.5
    assert not scored(record, **drift)[0].any()
    score, early = valve_score(**drift)
    assert 0 < score < 0.83
    assert early == 0
