"""Modelica text, as pymoca reads it back."""

import casadi as ca
import numpy as np
import pytest
from export_plants import AWKWARD, NAMES, assert_follows, exported, plant, sensed
from library_rigs import RIGS
from netlist import graph
from pymoca import parser
from pymoca.backends.casadi import generator

import bondgraph as bg
from bondgraph.library import Sampler
from bondgraph.models import ac_plant


class Read:
    """The first model of a file, solved for its derivatives and algebraic variables."""

    def __init__(self, path):
        tree = parser.parse(path.read_text("utf-8"), bypass_cache=True)
        self.classes = [name for name, each in tree.classes.items() if each.type == "model"]
        self.model = model = generator.generate(tree, self.classes[0])
        self.known, self.unknown = (
            [*model.states, *model.inputs, *model.parameters],
            [*model.der_states, *model.alg_states],
        )
        assert len(model.equations) == len(self.unknown)

    def solve(self, time, values, *, initial=False):
        model = self.model
        unknown, known = self.unknown + model.states * initial, self.known[len(model.states) * initial :]
        free, given = (ca.vertcat(ca.MX(0, 1), *(each.symbol for each in group)) for group in (unknown, known))
        residual = ca.vertcat(*model.equations, *model.initial_equations * initial)
        newton = ca.Function("newton", [free, given, model.time], [residual, ca.jacobian(residual, free)])
        numbers = [values.get(plain(each), each.value if each in model.parameters else each.start) for each in known]
        root = np.array([float(each.start) or 0.5 for each in unknown])
        for _ in range(60):
            left, slopes = (each.full() for each in newton(root, list(map(float, numbers)), time))
            root -= np.linalg.solve(slopes, left[:, 0])
        return dict(zip(map(plain, unknown), root))


def plain(variable):
    return variable.symbol.name().replace("'", "")


def assert_same_derivatives(read, system, run, rows):
    ours = system.to_casadi()
    for row in rows:
        values = {name: run[name][row] for name in [*ours.states, *ours.algebraic, *ours.inputs]}
        point = (
            run.time[row],
            *([values[name] for name in group] for group in (ours.states, ours.algebraic, ours.inputs)),
        )
        wanted = dict(zip([f"der({name})" for name in ours.states], ours.ode(*point, ours.p0).full().ravel()))
        wanted |= {name: run[name][row] for name in system.outputs if name not in ours.inputs}
        found = read.solve(run.time[row], values)
        assert {name: found[name] for name in wanted} == pytest.approx(wanted, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("name", [each for each in NAMES if each != "awkward"])
def test_pymoca_finds_our_start_our_derivatives_and_our_outputs(tmp_path, name):
    system, _, run = plant(name)
    read = Read(exported(system, tmp_path / "a.mo"))
    assert list(map(plain, read.model.states)) == system.states
    assert_same_derivatives(read, system, run, range(1, 51, 7))
    start = read.solve(0.0, {}, initial=True)
    assert [start[each] for each in system.states] == pytest.approx(system.to_casadi().x0, abs=1e-12)


@pytest.mark.parametrize("name", ["linear", "nonlinear", "check_valve", "relay", "sampled", "ball", "loop", "tied"])
def test_a_modelica_simulator_runs_the_events_to_our_results(tmp_path, name):
    rumoca = pytest.importorskip("rumoca")
    system, times, run = plant(name)
    text = exported(system, tmp_path / "a.mo").read_text()
    whole, inputs = text.split()[-1].rstrip(";"), ", ".join(f"'{key}' = {each}" for key, each in system.inputs.items())
    (tmp_path / "a.mo").write_text(f"{text}model Run extends {whole}({inputs}); end Run;")
    model = rumoca.Session().load(str(tmp_path / "a.mo"), model="Run")
    found = model.simulate(t=(0, times[-1]), dt=times[1], config=rumoca.SimConfig(rtol=1e-9, atol=1e-10))
    rows = np.searchsorted(found.time, times + 1e-9) - 1
    assert_follows({each: np.asarray(found[f"'{each}'"])[rows] for each in system.outputs}, run, 1e-6)


def test_a_start_too_long_to_write_is_a_number(tmp_path):
    system = RIGS["VanDerWaalsGas", "VanDerWaalsGas"]().model.compile()
    with pytest.warns(bg.ModelWarning, match="is a number, and does not follow the parameters"):
        system.export(tmp_path / "a.mo")
    assert f"'part.amount.A' = {system.initial_state()['part.amount.A']!r};" in (tmp_path / "a.mo").read_text()


def test_plant_with_heat_reactions_and_controllers(tmp_path):
    system = ac_plant.build().compile()
    with pytest.warns(bg.ModelWarning, match="Simulate ac_plant_with_events.*'relay1' and 'relay2' as inputs"):
        system.export(tmp_path / "a.mo")
    assert_same_derivatives(Read(tmp_path / "a.mo"), system, system.simulate(300), [100, 450, 1000])


def test_start_follows_a_changed_parameter(tmp_path):
    read = Read(exported(plant("nonlinear").system, tmp_path / "a.mo", initial={"upper.level": 0.8}))
    start = read.solve(0.0, {"upper.area": 0.4}, initial=True)
    assert (start["upper.mass"], start["L1"]) == pytest.approx((320, 0.8))


def test_names_stay_text(tmp_path):
    system, _, run = plant("awkward")
    read = Read(exported(system, tmp_path / "a.mo"))
    assert read.classes == ["model_3_tanks_e"]
    assert [each.symbol.name() for each in read.model.states] == [r"'it\'s\\.mass'"]
    assert read.model.outputs == ["'%s %n /* {U+6E29}{U+5EA6}'", "'time'"]
    assert read.solve(0.0, {})["%s %n /* {U+6E29}{U+5EA6}"] == pytest.approx(run[AWKWARD[2]][0])


def test_a_model_without_a_name_does_not_take_a_keyword(tmp_path):
    model = bg.Model()
    model.connect(model.add("F", bg.Sf(2.0)), model.add("C", bg.C(1.0)))
    assert Read(exported(model.compile(), tmp_path / "a.mo")).solve(0.0, {})["der(C.q)"] == 2


def test_a_function_that_pymoca_lacks_is_written_and_noted(tmp_path):
    with pytest.warns(bg.ModelWarning, match="'atan'.*pymoca lacks"):
        graph("F C", F=bg.Sf("f = atan(t)"), C=bg.C(1.0)).compile().export(tmp_path / "a.mo")
    assert "= atan(time);" in (tmp_path / "a.mo").read_text()


def test_samplers_in_series_are_refused(tmp_path):
    model = sensed(graph("F C", F=bg.Sf(1.0), C=bg.C(1.0)), y="C.e")
    model.connect(model.y, model.add("first", Sampler(period=1)), model.add("second", Sampler(period=2)))
    with pytest.raises(bg.ModelError, match="'second' samples what 'first' has just sampled"):
        model.compile().export(tmp_path / "a.mo")
