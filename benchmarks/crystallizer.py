"""Accuracy against CPU time for the three methods of the crystalliser, and the memory of its mesh for two sizes.

The batch is the bundled one, cooled from 321 to 288 K in an hour. The time runs from `build` to the final distribution,
and the least of five rounds counts. The reference is a direct integration, by scipy, of 4000 cohorts of
crystals. Exits with 1 if a target is missed.
"""

import gc
import resource
import sys
import time

import numpy as np
from scipy.integrate import solve_ivp

from bondgraph.library import SizeDistribution
from bondgraph.models import crystallizer

MAX_SIZE, MOLAR_VOLUME, SPHERE = 4e-4, 0.14614 / 1360, np.pi / 6
SIZES = np.linspace(0, MAX_SIZE, 401)
CASES = [
    ("plain", "moments", [400]),
    ("plain", "upwind", [400, 800, 1600]),
    ("plain", "characteristics", [400, 800, 1600]),
    ("size_dependent", "upwind", [400, 800, 1600]),
    ("size_dependent", "characteristics", [100, 200, 400, 800, 1600]),
]


def rates(growth, seconds, volume):
    """Those of growth and nucleation, at a third moment."""
    solids, saturation = SPHERE * volume / MOLAR_VOLUME, 7.492e6 * np.exp(-3900 / (321 - 33 * seconds / 3600))
    excess = np.maximum((39.64 - solids) / (1 - SPHERE * volume) - saturation, 1e-12)
    births = 1.5e12 * np.exp(-1.063 / np.log1p(excess / saturation) ** 2) + 1440 * excess**1.968 * solids
    if growth == "plain":
        return MOLAR_VOLUME / 2 * 1.57e-2 * (
            2 * excess / (1 + np.sqrt(1 + 4 * excess * 1.57e-2 / 0.85e-3))
        ) ** 2, births
    return 7.18e-9 * excess**1.58, births


def reference(growth):
    """The final distribution. Nuclei are shared between the two cohorts of a fixed row that were born nearest."""
    bend = 0 if growth == "plain" else 2500
    cohorts = np.linspace(0, MAX_SIZE / (1 + bend * MAX_SIZE), 4000)

    def volume(state):
        grown = np.maximum(state[0] - cohorts, 0)
        return state[1:] @ (grown / (1 - bend * grown)) ** 3

    def slopes(seconds, state):
        speed, births = rates(growth, seconds, max(volume(state), 0))
        return np.append(speed, births * np.maximum(1 - np.abs(state[0] - cohorts) / cohorts[1], 0))

    seconds = np.linspace(0, 3600, 7201)
    tolerances = {"rtol": 1e-7, "atol": np.append(1e-14, np.full(len(cohorts), 1e2)), "max_step": 0.25}
    run = solve_ivp(slopes, (0, 3600), np.zeros(len(cohorts) + 1), "RK23", seconds[-1:], **tolerances)
    grown = run.y[0, -1] - cohorts[::-1]
    alive = grown > cohorts[1]
    density = run.y[:0:-1, -1] / cohorts[1] * (1 - bend * grown) ** 2
    exact = SizeDistribution(np.maximum(density[alive], 0), sizes=(grown / (1 - bend * grown))[alive])
    return SizeDistribution(exact, sizes=SIZES[1:]), exact.mass_mean_size


def measure(growth, method, nodes):
    gc.collect()
    start = time.process_time()
    run = crystallizer.build(growth=growth, method=method, nodes=nodes, max_size=MAX_SIZE).compile().simulate([3600])
    product = None if method == "moments" else run.distribution()
    return time.process_time() - start, product, run["batch.mass_mean_size"][-1]


def mesh_megabytes():
    """The peak of the whole process, so it comes first."""
    seed = SizeDistribution.normal(number=1e7, mean=(1e-4, 2e-4), deviation=(1e-5, 2e-5))
    plant = crystallizer.build(growth="two_sizes", schedule=[(0, 321), (7200, 288)], seed=seed, nodes=400)
    plant.compile().simulate(7200).distribution()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main():
    ratios = [("peak memory with a mesh of 400 by 400, in GB", mesh_megabytes() / 1024, 1)]
    references = {growth: reference(growth) for growth in ("plain", "size_dependent")}
    print(f"{'growth':<16}{'method':<17}{'nodes':>6}{'CPU s':>8}{'error of n':>12}{'of mean size':>14}")
    for growth, method, counts in CASES:
        (exact, exact_mean), times = references[growth], []
        rounds = [[measure(growth, method, nodes) for nodes in counts] for _ in range(5)]
        for nodes, runs in zip(counts, zip(*rounds)):
            seconds, product, mean = min(runs, key=lambda each: each[0])
            times.append(seconds)
            shown, error = ("", "") if product is None else (nodes, f"{product.error_from(exact):.1e}")
            print(f"{growth:<16}{method:<17}{shown:>6}{seconds:>8.2f}{error:>12}{abs(mean / exact_mean - 1):>14.1e}")
        if method == "characteristics":
            ratios.append(
                (f"characteristics, {growth}: most that doubling costs", max(np.divide(times[1:], times[:-1])), 2.2)
            )
    print()
    for label, ratio, target in ratios:
        print(f"{label:<60}{ratio:>6.2f}   target {target:<4} {'met' if ratio <= target else 'MISSED'}")
    return any(ratio > target for _, ratio, target in ratios)


if __name__ == "__main__":
    sys.exit(main())
