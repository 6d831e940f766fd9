"""Two tanks whose pipe blocks, and ways to run `bondgraph monitor` on them while data come in."""

import json
import subprocess
import sys
import threading
import time
from functools import cache

import pandas as pd

import bondgraph as bg
from bondgraph import supervision
from bondgraph.models import two_tanks

START = pd.Timestamp("2024-10-27 00:55:00Z")
PATIENCE = 300  # seconds; only a failing test waits so long


@cache
def system():
    return two_tanks.build().compile()


def log(*faults, until=600, seed=2, **options):
    run = system().simulate(range(0, until, 2), faults=faults, **options)
    return run.log({"L1": 0.002, "L2": 0.002}, seed=seed)


@cache
def blocked():
    return log(bg.Fault("pipe.blockage", size=0.3, start=400))


@cache
def monitor():
    return supervision.analyze(system()).monitor(healthy=log(seed=1))


def only(events, kind):
    return [each for each in events if each["event"] == kind]


def alarms(events):
    return {each["arr"]: each["time"] for each in only(events, "alarm")}


def first_alarms(table):
    """As the monitor finds them in the whole log."""
    report = monitor().run(table)
    return {name: report.alarms[name].idxmax() for name in report.alarmed}


def wait_for(condition, details=lambda: ""):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, details()
        time.sleep(0.02)


class Command:
    """The command in a process of its own. `events` and `remarks` fill as it prints."""

    def __init__(self, *arguments):
        line = [sys.executable, "-m", "bondgraph", "monitor", "two_tanks", *map(str, arguments)]
        self.process = subprocess.Popen(line, stdin=-1, stdout=-1, stderr=-1, text=True)
        self.events, self.remarks = [], []
        self._readers = [
            threading.Thread(target=lambda: self.events.extend(map(json.loads, self.process.stdout))),
            threading.Thread(target=lambda: self.remarks.extend(self.process.stderr)),
        ]
        for each in self._readers:
            each.start()

    def wait_for(self, condition):
        wait_for(lambda: condition() or self.process.poll() is not None, lambda: (self.events, self.remarks))
        assert condition(), self.remarks

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        for each in self._readers:
            each.join()
        self.process.__exit__(None, None, None)
