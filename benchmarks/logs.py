"""The CPU time and memory that reading a log takes: python benchmarks/logs.py [ROWS]. Needs Linux and pyarrow."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

MEASURE = """
import sys, time, pandas as pd
from bondgraph import read_log

def peak():
    return next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM")) / 1e3

before, start = peak(), time.process_time()
read_log(sys.argv[1])
ours, memory, start = time.process_time() - start, peak() - before, time.process_time()
(pd.read_csv if sys.argv[1].endswith(".csv") else pd.read_parquet)(sys.argv[1])
print(f"{ours:5.1f} s, {ours / (time.process_time() - start):4.1f} times pandas, {memory:4.0f} MB more memory")
"""


def main(rows: int) -> None:
    values = np.random.default_rng(0).normal(size=(rows, 4)).round(6)
    log = pd.DataFrame(values, pd.RangeIndex(rows, name="time"), list("abcd"))
    dated = log.set_axis(pd.date_range("2024-01-01", periods=rows, freq="s", name="time"))
    long = dated[: rows // 4].stack().rename_axis(["time", "tag"]).rename("value")
    with tempfile.TemporaryDirectory() as folder:
        for name, write in {
            "seconds.csv": log.to_csv,
            "dates.csv": dated.to_csv,
            "long.csv": long.to_csv,
            "dates.parquet": dated.to_parquet,
        }.items():
            write(path := Path(folder, name))
            print(f"{name:14} {path.stat().st_size / 1e6:4.0f} MB: ", end="", flush=True)
            subprocess.run([sys.executable, "-c", MEASURE, path], check=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
