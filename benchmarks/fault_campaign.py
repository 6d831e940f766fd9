"""The 26 faults of `ac_plant` under several draws of noise: detection, ranking and sizes.

Usage: python benchmarks/fault_campaign.py [DRAWS]
"""

import json
import sys
from pathlib import Path

import numpy as np

from bondgraph import supervision
from bondgraph.models import ac_plant

CASE = json.loads((Path(__file__).parents[1] / "tests" / "cases" / "supervision.json").read_text())["ac_plant"]
TIMES = np.arange(6001) * 0.1


def main(draws: int) -> None:
    system, noise = ac_plant.build().compile(), CASE["noise"]
    monitor = supervision.analyze(system).monitor(healthy=system.simulate(TIMES).log(noise, seed=0))
    faults = {mode: each["size"] for mode, each in CASE["faults"].items()}
    result = supervision.campaign(
        system, monitor, faults, times=TIMES, start=300, noise=noise, seeds=range(101, 101 + draws)
    )
    runs = result.runs[result.runs["fault"] != "healthy"]
    errors = (runs["estimate"] / runs["size"] - 1).abs()
    print(result, end="\n\n")
    print(f"runs with a false alarm: {result.runs['false_alarm'].sum()} of {len(result.runs)}")
    print(f"detected: {runs['detected'].sum()} of {len(runs)}")
    print(f"delay: median {runs['delay'].median():.1f} s, longest {runs['delay'].max():.1f} s")
    print(f"among the candidates: {runs['rank'].notna().sum()}; first: {(runs['rank'] == 1).sum()}")
    print(f"sized: {errors.notna().sum()}; error: median {errors.median():.2%}, largest {errors.max():.2%}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10)
