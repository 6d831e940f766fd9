"""The C of the state equations and of the residuals, compiled with all warnings as errors."""

import io
import re
import subprocess
from pathlib import Path
from string import Template

import numpy as np
import pytest
import sympy
from export_plants import AWKWARD, NAMES, assert_follows, exported, needs_compiler, plant, sensed
from netlist import graph

import bondgraph as bg
from bondgraph import supervision
from bondgraph._export.names import identifier
from bondgraph.library import Delay
from bondgraph.models import ac_plant

pytestmark = needs_compiler

COMMON = r"""
#include <stdio.h>
#define ${p}_HEADER_ONLY
#include "exported.c"
int take(double *v, int n) { for (int i = 0; i < n; i++) if (scanf("%lf", v + i) != 1) return 0; return 1; }
void show(const double *v, int n) { for (int i = 0; i < n; i++) printf("%.17g ", v[i]); }
void list(const char *const *names) { while (*names) printf("%s\t", *names++); puts(""); }
"""
AT_POINTS = """
int main(void) {
    ${p}_state m; double dx[${p}_STATES + 1], y[${p}_OUTPUTS];
    ${p}_defaults(&m); list(${p}_discrete_names); list(${p}_output_names);
    while (take(&m.t, 1) && take(m.x, ${p}_STATES) && take(m.discrete, ${p}_DISCRETE)) {
        if (${p}_derivatives(&m, dx) || ${p}_outputs(&m, y)) return 1;
        show(dx, ${p}_STATES); show(y, ${p}_OUTPUTS); puts("");
    }
    return 0;
}
"""
BY_EULER = """
int main(void) {
    ${p}_state m; double dx[${p}_STATES], y[${p}_OUTPUTS], h;
    ${p}_defaults(&m); list(${p}_output_names);
    if (!take(&h, 1) || ${p}_start(&m)) return 1;
    for (long k = 0; k <= 500000; k++) {
        m.t = k*h;
        if (${p}_update(&m) || ${p}_derivatives(&m, dx) || ${p}_outputs(&m, y)) return 1;
        if (k % 10000 == 0) show(y, ${p}_OUTPUTS), puts("");
        for (int i = 0; i < ${p}_STATES; i++) m.x[i] += h*dx[i];
    }
    return 0;
}
"""
FILTERED = """
int main(void) {
    static ${p}_filter f; double setting[2], t, s[${p}_SIGNALS], r[${p}_RESIDUALS];
    list(${p}_signal_names); list(${p}_residual_names);
    if (!${p}_filter_start(&f, 0, 1) || !${p}_filter_start(&f, 1, 1e6)) return 1;
    if (!take(setting, 2) || ${p}_filter_start(&f, setting[0], setting[1])) return 1;
    while (take(&t, 1) && take(s, ${p}_SIGNALS)) ${p}_filter_push(&f, t, s, r), show(r, ${p}_RESIDUALS), puts("");
    return 0;
}
"""
AT_AN_INSTANT = """
int main(void) {
    double s[${p}_SIGNALS*(${p}_ORDER + 1)], r[${p}_RESIDUALS];
    list(${p}_signal_names);
    while (take(s, ${p}_SIGNALS*(${p}_ORDER + 1))) ${p}_residuals(0, s, r), show(r, ${p}_RESIDUALS), puts("");
    return 0;
}
"""


def program(folder, subject, main):
    """A function from rows of numbers to the lists of names and the rows that the program prints."""
    exported(subject, folder / "exported.c")
    prefix = identifier(getattr(subject, "_system", subject)._structure.name)
    (folder / "main.c").write_text(Template(COMMON + main).substitute(p=prefix))
    options = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    subprocess.run(["cc", *options, "main.c", "exported.c", "-lm", "-o", "main"], cwd=folder, check=True)

    def run(*rows):
        given = " ".join(repr(float(each)) for row in rows for each in np.ravel(row))
        lines = subprocess.check_output([folder / "main"], input=given, encoding="utf-8").splitlines()
        count = main.count("list(")
        table = np.loadtxt(io.StringIO("\n".join(lines[count:])), ndmin=2) if lines[count:] else None
        return *(line.split("\t")[:-1] for line in lines[:count]), table

    return run


@pytest.mark.parametrize("name", NAMES)
def test_c_gives_our_derivatives_and_outputs(tmp_path, name):
    system, times, run = plant(name)
    compiled = program(tmp_path, system, AT_POINTS)
    discrete, outputs, _ = compiled()
    assert outputs == system.outputs
    table = compiled(np.column_stack([times, *(run[each] for each in [*system.states, *discrete])]))[-1]
    ours = system.to_casadi()
    for k, time in enumerate(times):
        point = ([run[each][k] for each in group] for group in (ours.states, ours.algebraic, ours.inputs))
        wanted = [*ours.ode(time, *point, ours.p0).full().ravel(), *(run[each][k] for each in outputs)]
        np.testing.assert_allclose(table[k], wanted, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("name", ["relay", "sampled"])
def test_events_fire_under_the_users_own_integrator(tmp_path, name):
    system, times, run = plant(name)
    outputs, table = program(tmp_path, system, BY_EULER)(times[-1] / 500000)
    assert_follows(dict(zip(outputs, table.T)), run, 1e-3)


def test_the_program_in_the_manual_runs(tmp_path):
    system = plant("nonlinear").system
    system.export(tmp_path / "plant.c")
    page = (Path(__file__).parents[2] / "docs" / "export.md").read_text("utf-8")
    (tmp_path / "main.c").write_text(re.search(r"```c\n(.*?)```", page, re.DOTALL)[1])
    subprocess.run(["cc", "-O2", "-Wall", "-Werror", "main.c", "-lm", "-o", "main"], cwd=tmp_path, check=True)
    level = system.simulate(600, inputs={"pump.flow": 0.8})["L2"][-1]
    assert subprocess.check_output([tmp_path / "main"], text=True) == f"L2 = {level:.3f}\n"


def test_functions_that_modelica_tools_may_lack(tmp_path):
    system = sensed(
        graph("U R", U=bg.Se("e = asin(t) + acos(t/2)*atan(t) - atan2(t, 2)"), R=bg.R(1.0)), y="R.f"
    ).compile()
    t = np.linspace(-1, 1, 5)
    table = program(tmp_path, system, AT_POINTS)(t)[-1]
    np.testing.assert_allclose(table[:, 0], np.arcsin(t) + np.arccos(t / 2) * np.arctan(t) - np.arctan2(t, 2))


@pytest.mark.parametrize(
    ("name", "mode", "size"),
    [
        ("linear", "current.bias", 0.1),
        ("nonlinear", "upper.leak", 0.003),
        ("relay", "tank.leak", 0.003),
        ("awkward", f"{AWKWARD[2]}.bias", 2),
    ],
)
def test_filtered_residuals_are_those_of_the_design(tmp_path, name, mode, size):
    system, times, _ = plant(name)
    times = np.linspace(0, times[-1], 401)
    log = system.simulate(times, faults=[bg.Fault(mode, size=size, start=times[200])]).log()
    assert_same_residuals(tmp_path, supervision.analyze(system), log)


def test_residuals_of_a_plant_with_heat_reactions_and_controllers(tmp_path):
    system = ac_plant.build().compile()
    log = system.simulate(np.arange(400.0), faults=[bg.Fault("tank1.leak", size=0.002, start=200)]).log()
    assert_same_residuals(tmp_path, supervision.analyze(system, arrs="junction"), log)


def assert_same_residuals(folder, design, log):
    """The design centres its window on a sample, so it is half a window ahead."""
    compiled, step = program(folder, design, FILTERED), log.index[1]
    signals, names, _ = compiled([step, 12 * step])
    assert names == list(design.arrs)
    table = compiled([step, 12 * step], np.column_stack([log.index, log[signals]]))[-1]
    wanted = design.residuals(log, window=12 * step).to_numpy()[6:-6]
    assert np.isnan(table[:12]).all()
    assert np.nanmax(np.abs(wanted)) > 0.01
    np.testing.assert_allclose(table[12:], wanted, rtol=1e-7, atol=1e-9 * np.nanmax(np.abs(wanted)))


def test_a_gap_spoils_one_window_of_the_residuals_that_read_it(tmp_path):
    system, _, run = plant("linear")
    design, log = supervision.analyze(system), run.log()
    log.iloc[20, log.columns.get_loc("U")] = np.nan
    compiled = program(tmp_path, design, FILTERED)
    signals, names, _ = compiled([0.2, 1.2])
    table = compiled([0.2, 1.2], np.column_stack([log.index, log[signals]]))[-1]
    for name, values in zip(names, table.T):
        assert list(np.flatnonzero(np.isnan(values[6:])) + 6) == list(range(20, 27)) * (
            "U" in design.arrs[name].signals
        )


def test_residuals_at_an_instant_are_the_arrs(tmp_path):
    system = plant("nonlinear").system
    design = supervision.analyze(system)
    compiled = program(tmp_path, design, AT_AN_INSTANT)
    signals, _ = compiled()
    jets = np.random.default_rng(1).uniform(0.2, 0.9, (3, len(signals)))
    curves = {name: a + b * bg.t + c * bg.t**2 / 2 for name, (a, b, c) in zip(signals, jets.T)}
    for relation, found in zip(design.arrs.values(), compiled(jets)[-1][0], strict=True):
        known = {each: system.parameters[each.name] for each in relation.expr.free_symbols - {bg.t}}
        known |= {sympy.Function(name, real=True)(bg.t): curve for name, curve in curves.items()}
        assert found == pytest.approx(float(relation.expr.subs(known).doit().subs(bg.t, 0)), rel=1e-10)


def test_arrs_that_need_a_delay_are_left_out_or_refused(tmp_path):
    model = graph("F C", F=bg.Sf(1.0), C=bg.C(1.0))
    model.add("late", bg.Sensor(model.add("line", Delay(input=model["C.e"], time=2.0)).output))
    with pytest.raises(bg.ModelError, match="'r1' would need the past of a delay"):
        supervision.analyze(model).export(tmp_path / "r.c")
    assert not list(tmp_path.iterdir())
    with pytest.warns(bg.ModelWarning, match="leaves out some ARRs"):
        supervision.analyze(sensed(model, now="C.e")).export(tmp_path / "r.c")
