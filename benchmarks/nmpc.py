"""Nonlinear MPC of the Van de Vusse reactor against do-mpc: the same closed loop, and the time of one step.

    python benchmarks/nmpc.py PYTHON_WITH_DO_MPC [--reference FILE]

`make benchmark` installs do-mpc into build/do-mpc and runs this.

Both steer cB by the dilution rate and the duty, over 20 periods of 18 s with Radau collocation of degree 3, from the
measured state. The set point steps once, and limits of the dilution rate and of the temperature are both reached.
do-mpc has its own equations, in mol/L and hours as in its examples, and its own simulator. A step is all that the
controller does at a sample. Each side runs in its own process, in turn; the median of five counts.
`--reference` writes do-mpc's closed loop, as the tests keep it. Exits with 1 if a target is missed.
"""

import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

PERIOD, HORIZON, STEPS, CHANGE = 18.0, 20, 60, 30
START, START_INPUTS = [800.0, 500.0, 407.29, 403.15], [18.83 / 3600, -4495.7 / 3.6]
SETPOINTS = 1000.0, 700.0
WEIGHT, MOVE_WEIGHTS = 1.0, [1.3e8, 3e-3]
LOW, HIGH, HOTTEST = [5 / 3600, -8500 / 3.6], [100 / 3600, 0.0], 408.0
NAMES = ["cA", "cB", "T", "Tj", "d", "Q"]
ALLOWED = [0.5, 0.5, 0.02, 0.02, 5e-6, 2.0]


def with_bondgraph():
    from bondgraph.controllers import MPC
    from bondgraph.models import van_de_vusse

    times = []

    class Timed(MPC):
        def _sample(self, *arguments):
            began = time.process_time()
            result = super()._sample(*arguments)
            times.append(time.process_time() - began)
            return result

    plant = van_de_vusse.build(
        control=None,
        dilution_rate=START_INPUTS[0],
        duty=START_INPUTS[1],
        feed_temperature=403.15,
        volume=0.01001,
        concentration={"A": START[0], "B": START[1]},
        temperature=START[2],
        jacket_temperature=START[3],
    )
    controller = Timed(
        model=plant,
        period=PERIOD,
        horizon=HORIZON,
        manipulated=["d", "Q"],
        setpoint={"cB": SETPOINTS[0]},
        weight={"cB": WEIGHT},
        move_weight=dict(zip("dQ", MOVE_WEIGHTS)),
        low=dict(zip("dQ", LOW)),
        high=dict(zip("dQ", HIGH)) | {"T": HOTTEST},
        offset_free=False,
    )
    plant.add("mpc", controller)
    for name in "dQ":
        plant.connect(controller.output[name], plant[name])
    setpoint = f"{SETPOINTS[0]} + {SETPOINTS[1] - SETPOINTS[0]}*step(t - {(CHANGE - 0.5) * PERIOD})"
    run = plant.compile().simulate(PERIOD * np.arange(STEPS), inputs={"mpc.setpoint.cB": setpoint})
    assert not run["mpc.status"].any()
    return run.to_pandas(NAMES).to_numpy().tolist(), times


def with_do_mpc():
    warnings.simplefilter("ignore")
    import casadi as ca
    import do_mpc

    to_si = np.array([1000, 1000, 1, 1, 1 / 3600, 1 / 3.6])
    model = do_mpc.model.Model("continuous")
    a, b, temperature, jacket = (model.set_variable("_x", name) for name in NAMES[:4])
    d, duty = (model.set_variable("_u", name) for name in NAMES[4:])
    model.set_variable("_tvp", "wanted")
    k1, k3 = 1.287e12 * ca.exp(-9758.3 / temperature), 9.043e9 * ca.exp(-8560 / temperature)
    capacity, wall = 0.9342 * 3.01, 4032 * 0.215 * (jacket - temperature)
    released = -(4.2 * k1 * a - 11.0 * k1 * b - 41.85 * k3 * a**2)
    model.set_rhs("cA", d * (5.1 - a) - k1 * a - k3 * a**2)
    model.set_rhs("cB", -d * b + k1 * (a - b))
    model.set_rhs("T", d * (403.15 - temperature) + released / capacity + wall / (capacity * 10.01))
    model.set_rhs("Tj", (duty - wall) / 10.0)
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    settings = mpc.settings
    settings.n_horizon, settings.t_step, settings.collocation_deg = HORIZON, PERIOD / 3600, 3
    settings.use_terminal_bounds, settings.cons_check_colloc_points = True, False
    settings.supress_ipopt_output()
    cost = WEIGHT * (1000 * model.x["cB"] - model.tvp["wanted"]) ** 2
    mpc.set_objective(mterm=cost, lterm=cost)
    mpc.scaling["_x", "T"] = mpc.scaling["_x", "Tj"] = mpc.scaling["_u", "d"] = 100
    mpc.scaling["_u", "Q"] = 2000
    # do-mpc penalises the moves of the scaled inputs.
    mpc.set_rterm(**dict(zip("dQ", np.array(MOVE_WEIGHTS) * (to_si[4:] * [100, 2000]) ** 2)))
    for name, low, high, unit in zip("dQ", LOW, HIGH, to_si[4:]):
        mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = low / unit, high / unit
    mpc.bounds["upper", "_x", "T"] = mpc.terminal_bounds["upper", "T"] = HOTTEST
    aims = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda _: aims)
    mpc.setup()

    simulator = do_mpc.simulator.Simulator(model)
    simulator.set_param(t_step=PERIOD / 3600, abstol=1e-10, reltol=1e-10)
    unused = simulator.get_tvp_template()
    simulator.set_tvp_fun(lambda _: unused)
    simulator.setup()

    state = mpc.x0 = simulator.x0 = np.array(START) / to_si[:4]
    mpc.u0 = np.array(START_INPUTS) / to_si[4:]
    mpc.set_initial_guess()
    rows, times = [], []
    for k in range(STEPS):
        aims["_tvp", :, "wanted"] = SETPOINTS[k >= CHANGE]
        began = time.process_time()
        inputs = mpc.make_step(state)
        times.append(time.process_time() - began)
        assert mpc.solver_stats["success"]
        rows.append((np.append(state, inputs) * to_si).tolist())
        state = simulator.make_step(inputs)
    return rows, times


def measure(python, method):
    done = subprocess.run([python, __file__, "--side", method], capture_output=True, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main(peer, option=None, file=None):
    runs = [(measure(sys.executable, "with_bondgraph"), measure(peer, "with_do_mpc")) for _ in range(5)]
    (ours, _), (theirs, _) = runs[0]
    gaps = np.abs(np.subtract(ours, theirs)).max(axis=0)
    for name, gap, allowed in zip(NAMES, gaps, ALLOWED):
        print(f"largest difference in {name:2}: {gap:8.2g}   (allowed {allowed:g})")
    ratios = {}
    for label, summary in (("mean", np.mean), ("median", np.median), ("longest", np.max)):
        mine, peers = (1e3 * np.median([summary(run[side][1]) for run in runs]) for side in (0, 1))
        ratios[label] = peers / mine
        print(f"{label} step: {mine:.1f} ms, do-mpc {peers:.1f} ms, {ratios[label]:.1f} times faster")
    print("target: a mean step 3 times faster")
    if option == "--reference":
        rows = ",\n".join(json.dumps([float(f"{each:.8g}") for each in row]) for row in theirs)
        head = f'"source": "do-mpc 5.1, by benchmarks/nmpc.py", "names": {json.dumps(NAMES)}'
        Path(file).write_text(f'{{{head}, "rows": [\n{rows}\n]}}\n')
    return int((gaps > ALLOWED).any() or ratios["mean"] < 3)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--side"]:
        print(json.dumps(globals()[sys.argv[2]]()))
    else:
        sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
