"""CPU time of the bundled tubular reactor at 100 and 1000 cells, from the first `add` to the result.

The open loop starts full of feed and runs for 1000 s, by when it is checked against the grid-free steady profile. The
closed loop adds two steady states, the design of an availability controller with a zone per cell, and 100 s of its
run, which is checked against the closed-form decay. Each case runs in its own process; the median of three counts.
Exits with 1 if a target is missed.
"""

import statistics
import subprocess
import sys
import time

import numpy as np

from bondgraph.models import tubular_reactor

TARGET = 12


def open_loop(cells):
    run = tubular_reactor.open_loop(cells=cells).compile().simulate(np.linspace(0, 1000, 101), rtol=1e-6)
    return abs(run["tube.outlet_temperature"][-1] / 379.77396 - 1)


def closed_loop(cells):
    run = tubular_reactor.build(cells=cells).compile().simulate(np.linspace(0, 100, 101), rtol=1e-6)
    first, last = run.profile("control.tube.reduced_availability").iloc[[0, -1]].to_numpy()
    weight = np.exp(-(np.arange(cells) + 0.5) / cells / 2)
    return abs(last.sum() / (first @ np.exp(-0.08 * (100 * weight + 25 * (1 - weight)))) - 1)


def measure(method, cells):
    """Runs in the child process. A small tube comes first, so that imports and the work per law are not counted."""
    run = globals()[method]
    run(10)
    start = time.process_time()
    if (error := run(cells)) > {"open_loop": 1e-6, "closed_loop": 2e-3}[method]:
        sys.exit(f"{method} is wrong by a share of {error:.1e} at {cells} cells")
    print(time.process_time() - start)


def main():
    missed = False
    for method in ("open_loop", "closed_loop"):
        commands = [[sys.executable, __file__, method, cells] for cells in ("100", "1000")]
        rounds = [[float(subprocess.check_output(each)) for each in commands] for _ in range(3)]
        small, large = map(statistics.median, zip(*rounds))
        missed |= large / small > TARGET
        verdict = "MISSED" if large / small > TARGET else "met"
        print(f"{method:<12}{small:>7.2f} s{large:>8.2f} s   ratio {large / small:5.1f}   target {TARGET} {verdict}")
    return missed


if __name__ == "__main__":
    sys.exit(measure(sys.argv[1], int(sys.argv[2])) if len(sys.argv) > 1 else main())
