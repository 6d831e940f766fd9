"""Time and memory of an RC ladder, from the first `add` to the result, at 100, 1000 and 10,000 stages.

A 1 V step feeds stages of a series R = 1 + (k mod 3)/4 and a shunt C = 1 + (k mod 2)/2: 10 s, 101 outputs, rtol 1e-6.
Each size runs in its own process, in turn; the median of five counts. The baseline is a bare script that is given the
causality, writes the equations in sympy and integrates them with CasADi. Both are checked against a matrix exponential.
Exits with 1 if a target is missed.
"""

import json
import resource
import subprocess
import sys
import time

import casadi as ca
import numpy as np
import sympy
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import bondgraph as bg

TIMES = np.linspace(0, 10, 101)
PROBED = 2  # the stage whose voltage is compared


def resistance(k):
    return 1 + (k % 3) / 4


def capacitance(k):
    return 1 + (k % 2) / 2


def with_bondgraph(stages):
    model = bg.Model("ladder")
    node = model.add("U", bg.Se(1.0))
    for k in range(stages):
        series, shunt = model.add(f"j{k}", bg.One()), model.add(f"n{k}", bg.Zero())
        model.connect(node, series, shunt, model.add(f"C{k}", bg.C(capacitance(k))))
        model.connect(series, model.add(f"R{k}", bg.R(resistance(k))))
        node = shunt
    return model.compile().simulate(TIMES, rtol=1e-6)[f"C{PROBED}.e"]


def with_bare_script(stages):
    q = sympy.symbols(f"q:{stages}")
    e = [1, *(q[k] / capacitance(k) for k in range(stages))]
    f = [*((e[k] - e[k + 1]) / resistance(k) for k in range(stages)), 0]
    rates = sympy.lambdify(q, [f[k] - f[k + 1] for k in range(stages)], modules=[], docstring_limit=0)
    x = ca.SX.sym("q", stages)
    options = {"reltol": 1e-6, "abstol": 1e-9, "linear_solver": "csparse"}
    solver = ca.integrator("ladder", "cvodes", {"x": x, "ode": ca.vcat(rates(*ca.vertsplit(x)))}, 0, TIMES, options)
    return solver(x0=np.zeros(stages))["xf"][PROBED, :].full()[0] / capacitance(PROBED)


def reference(stages):
    g = np.array([1 / resistance(k) for k in range(stages)] + [0])
    c = np.array([capacitance(k) for k in range(stages)])
    matrix = sparse.diags_array(1 / c) @ sparse.diags_array([g[1:-1], -g[:-1] - g[1:], g[1:-1]], offsets=[-1, 0, 1])
    return 1 - expm_multiply(matrix.tocsc(), np.ones(stages), start=0, stop=10, num=len(TIMES))[:, PROBED]


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure(method, stages):
    """Runs in the child process. A small ladder comes first, so that imports are not counted."""
    run = globals()[method]
    run(5)
    before, start = peak_megabytes(), time.process_time()
    voltage = run(stages)
    seconds, peak = time.process_time() - start, peak_megabytes()
    error = float(np.abs(voltage - reference(stages)).max())
    if error > 1e-5:
        sys.exit(f"{method} is wrong by {error:.1e} V at {stages} stages")
    print(json.dumps({"seconds": seconds, "added": peak - before, "peak": peak, "error": error}))


def medians(cases):
    rounds = [
        [json.loads(subprocess.check_output([sys.executable, __file__, *case])) for case in cases] for _ in range(5)
    ]
    print(f"{'':<17}{'stages':>7}{'CPU s':>9}{'added MB':>10}{'peak MB':>9}{'error V':>10}")
    for (method, stages), runs in zip(cases, zip(*rounds)):
        row = {key: float(np.median([run[key] for run in runs])) for key in runs[0]}
        print(
            f"{method:<17}{stages:>7}{row['seconds']:>9.3f}{row['added']:>10.0f}{row['peak']:>9.0f}{row['error']:>10.1e}"
        )
        yield row


def main():
    ours = [("with_bondgraph", stages) for stages in ("100", "1000", "10000")]
    small, medium, large, bare = medians([*ours, ("with_bare_script", "1000")])
    ratios = [
        ("time, 1000 stages over 100", medium["seconds"] / small["seconds"], 12),
        ("time, 10,000 stages over 1000", large["seconds"] / medium["seconds"], 12),
        ("memory added, 10,000 stages over 1000", large["added"] / medium["added"], 12),
        ("peak memory at 10,000 stages, in GB", large["peak"] / 1024, 1),
        ("time at 1000 stages over the bare script's", medium["seconds"] / bare["seconds"], 1.5),
    ]
    print()
    for label, ratio, target in ratios:
        print(f"{label:<45}{ratio:>7.2f}   target {target:<4} {'met' if ratio <= target else 'MISSED'}")
    return any(ratio > target for _, ratio, target in ratios)


if __name__ == "__main__":
    sys.exit(measure(sys.argv[1], int(sys.argv[2])) if len(sys.argv) > 1 else main())
