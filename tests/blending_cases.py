"""The blending cases, and random blending trees."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from bondgraph.library import Flowsheet

CASES = json.loads((Path(__file__).parent / "cases" / "blending.json").read_text("utf-8"))
TOLERANCES = CASES["tolerances"]
PROPERTIES = ["density", "cetane", "sulphur"]


def plant_of(case, flows, history=()):
    flowsheet = Flowsheet(case["Mf"], case["Vf"])
    return flowsheet, flowsheet.to_model(properties=dict(zip(PROPERTIES, case["B"])), flows=flows, history=history)


def as_inputs(bases, schedule):
    """A schedule of [start, flows by base] as the inputs of a run."""
    steps = {max(start, 0): flows for start, flows in schedule}
    return {
        f"{base}.flow": pd.Series({start: each[k] for start, each in steps.items()}) for k, base in enumerate(bases)
    }


def table_of(run, family, names):
    return run.to_pandas([f"{family}.{name}" for name in names]).to_numpy()


def random_flowsheet(random):
    """Each pre-blend takes one to three of the streams that nothing has taken yet."""
    bases, pipes = int(random.integers(1, 7)), int(random.integers(0, 5))
    matrix, free = np.zeros((pipes + 1, bases + pipes + 1), int), dict.fromkeys(range(bases), 1)
    for k, row in enumerate(matrix):
        count = len(free) if k == pipes else min(len(free), random.integers(1, 4))
        for stream in random.choice(list(free), count, replace=False):
            row[stream] = -free.pop(stream)
        row[bases + k] = free[bases + k] = -row.sum()
    return Flowsheet(matrix, random.uniform(1, 20, pipes))
