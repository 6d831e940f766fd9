"""Composing models: hierarchy, ports, signals, units, and the errors that name what is wrong."""

import copy
import inspect
import pickle

import numpy as np
import pint
import pytest
import sympy
from netlist import GRAPHS, graph, load

import bondgraph as bg
from bondgraph import supervision
from bondgraph.library import CSTR, Ambient, Drain, FlowSource, HeatSource, Jacket, Limit, Tank, ThermalMass, Valve
from bondgraph.models import two_tanks


class Wall(bg.Component):
    """Heat transfer through a wall that stores none: heat flow = ua * (T_a - T_b)."""

    ua = bg.Parameter("W/K", "conductance of the clean wall", above=0)
    fouling = bg.FaultMode("share of the conductance lost")
    a, b = bg.HeatPort(), bg.HeatPort()

    def build(self) -> None:
        drop = self.add("drop", bg.One())
        film = self.add("film", bg.R("f = (1 - fouling)*ua*e", ua=self.ua, fouling=self.fouling))
        self.connect(self.a, drop, self.b)
        self.connect(drop, film)


def test_users_own_component_gets_simulation_arrs_and_export():
    model = graph(
        "heater body wall room",
        heater=HeatSource(power=100),
        body=ThermalMass(heat_capacity=500),
        wall=Wall(ua=4),
        room=Ambient(),
    )
    model.add("T", bg.Sensor(model["body"].temperature))
    system = model.compile()
    assert system.steady_state()["T"] == pytest.approx(293.15 + 25)
    assert system.simulate([1e4], faults=[bg.Fault("wall.fouling", size=0.5)])["T"][0] == pytest.approx(293.15 + 50)
    assert system.linearize().poles() == pytest.approx([-4 / 500])
    assert "wall.fouling" in supervision.analyze(model).detectable
    assert list(inspect.signature(Wall).parameters) == ["ua"]


def stage(area, level, cd):
    part = bg.Model("stage")
    tank, valve = part.add("tank", Tank(area=area, level=level)), part.add("valve", Valve(cd=cd))
    part.connect(tank, valve)
    part.expose("inlet", tank.inlet)
    part.expose("outlet", valve.outlet)
    part.expose("level", tank.level)
    return part


class Stage(bg.Component):
    """The same, as a class."""

    from bondgraph.library import FluidPort

    area, cd = bg.Parameter("m2", "of the tank"), bg.Parameter(None, "of the valve")
    level = bg.State("m", "of the tank")
    inlet, outlet = FluidPort(), FluidPort()

    def build(self):
        tank = self.add("tank", Tank(area=self.area, level=self.level))
        self.connect(self.inlet, tank, self.add("valve", Valve(cd=self.cd)), self.outlet)
        self.equation("level = h", h=tank.level)


@pytest.mark.parametrize(
    "make", [stage, lambda area, level, cd: Stage(area=area, level=level, cd=cd)], ids=["model", "class"]
)
def test_plant_nested_two_levels_deep_equals_the_flat_one(tanks, make):
    inner = bg.Model("train")
    first, second = inner.add("first", make(0.1, 0.5, 0.02)), inner.add("second", make(0.1, 0.2, 0.01))
    inner.connect(first, second)
    inner.expose("inlet", first.inlet)
    inner.expose("outlet", second.outlet)
    plant = graph("pump train drain", pump=FlowSource(flow=1.0, temperature=320), train=inner, drain=Drain())
    plant.add("L2", bg.Sensor("train.second.level"))
    system = plant.compile()
    run, flat = (
        system.simulate(600, initial={"train.first.level": 0.7}),
        tanks.simulate(600, initial={"upper.level": 0.7}),
    )
    np.testing.assert_allclose(run["L2"], flat["L2"], rtol=1e-7)
    assert run["train.second.tank.temperature"][-1] > 315
    assert plant.compile().states == system.states


@pytest.mark.parametrize("name", ["dc_motor", "quarter_car", "resistor_bridge", "gear", "junction_loop"])
@pytest.mark.parametrize(
    "inserted", [{"kind": "0"}, {"kind": "1"}, {"kind": "TF", "value": 1.0}], ids=lambda each: each["kind"]
)
def test_unit_gain_or_two_bond_junction_in_any_bond_changes_nothing(name, inserted):
    case = GRAPHS[name]
    samples = case["expected"]["samples"]
    for position, (tail, head) in enumerate(case["bonds"]):
        bonds = [*case["bonds"][:position], [tail, "extra"], ["extra", head], *case["bonds"][position + 1 :]]
        system = load({"elements": [*case["elements"], inserted | {"name": "extra"}], "bonds": bonds}).compile()
        run = system.simulate(samples["t"])
        assert len(system.states) == case["expected"]["order"]
        for output, values in samples["values"].items():
            np.testing.assert_allclose(run[output], values, rtol=1e-5, atol=10 * samples["atol"][output])


def test_junction_with_a_thousand_bonds():
    model = graph("S n C", S=bg.Sf(1.0), n=bg.Zero(), C=bg.C(1.0))
    for k in range(1000):
        model.connect(model["n"], model.add(f"R{k}", bg.R(1000.0)))
    system = model.compile()
    assert system.simulate([1])["n.e"][0] == pytest.approx(1 - np.exp(-1))
    assert len(system.equations) >= 1


def test_chain_ten_thousand_elements_deep():
    model = bg.Model("chain")
    links = [model.add(f"x{k}", [bg.Zero, bg.One, lambda: bg.TF(1.0)][k % 3]()) for k in range(10_000)]
    model.connect(model.add("U", bg.Se(1.0)), *links, model.add("j", bg.One()), model.add("C", bg.C(1.0)))
    model.connect(model["j"], model.add("R", bg.R(1.0)))
    system = model.compile()
    assert system.simulate([1])["C.e"][0] == pytest.approx(1 - np.exp(-1))
    assert "C.q" in str(system.equations)


def test_large_resistor_loop_is_solved_as_one_sparse_block():
    """An R-2R ladder looks like one resistance of 2, and halves the voltage at each node."""
    model = bg.Model("ladder")
    node = model.add("C", bg.C(1.0, initial=1.0))
    for k in range(300):
        series, shunt = model.add(f"j{k}", bg.One()), model.add(f"n{k}", bg.Zero())
        model.connect(node, series, shunt, model.add(f"b{k}", bg.R(2.0 if k < 299 else 1.0)))
        model.connect(series, model.add(f"a{k}", bg.R(1.0)))
        node = shunt
    system = model.compile()
    assert system.linearize().poles() == pytest.approx([-0.5])
    assert system.simulate([2])["n3.e"][0] == pytest.approx(np.exp(-1) / 16, rel=1e-6)


def test_many_stores_on_one_junction_share_one_state():
    model = graph("S n R", S=bg.Sf(1.0), n=bg.Zero(), R=bg.R(1.0))
    for k in range(300):
        model.connect(model["n"], model.add(f"C{k}", bg.C(1 + k % 3)))
    system = model.compile()
    assert (len(system.states), len(system.causality.dependent)) == (1, 299)
    assert system.simulate([600])["C7.f"][0] == pytest.approx(2 / 600 / np.e, rel=1e-6)


def test_ring_of_capacitors_loses_a_state_that_the_strokes_cannot_show():
    elements = {
        f"{kind}{k}": make()
        for k in range(3)
        for kind, make in (("n", bg.Zero), ("j", bg.One), ("C", lambda: bg.C(1.0)), ("R", lambda: bg.R(1.0)))
    }
    system = graph(", ".join(f"n{k} j{k} n{(k + 1) % 3}, j{k} C{k}, n{k} R{k}" for k in range(3)), **elements).compile()
    assert len(system.causality.dependent) == 1
    assert system.linearize().poles() == pytest.approx([-1 / 3, -1 / 3])


def test_source_driven_by_a_sensor_and_ratio_that_depends_on_a_state():
    model = graph(
        "S n C, n v, n lever R",
        S=bg.Sf(0.0),
        n=bg.Zero(),
        C=bg.C(1.0, initial=1.0),
        v=bg.De(),
        lever=bg.TF(1.0),
        R=bg.R(1.0),
    )
    model.connect(model["v"], model["S"])
    model.connect(model["C"].q ** -0.5, model["lever"].value)
    assert model.compile().simulate([3], initial={"C.e": 0.2})["v"][0] == pytest.approx(1 / (1 + 4 * np.exp(-3)))


def test_equations_of_a_driven_circuit_are_explicit_and_in_the_users_names():
    model = graph("U j L, j C, j R", U=bg.Se("e = sin(t)"), j=bg.One(), L=bg.I(0.5), C=bg.C(0.1), R=bg.R(2.0))
    equations = model.compile().equations
    assert str(equations).splitlines() == [
        "der(L.p) = sin(t) - R.value*L.p/L.value - C.q/C.value",
        "der(C.q) = L.p/L.value",
    ]
    assert all(isinstance(each, sympy.Eq) for each in equations)
    assert r"\mathrm{C.value}" in equations.latex()


def test_bond_drawn_out_of_a_store_keeps_it_passive():
    model = graph("a j b, j R", a=bg.C(1.0, initial=2.0), j=bg.One(), b=bg.C(1.0), R=bg.R(2.0))
    run = model.compile().simulate([1])
    assert (run["a.e"][0], run["j.f"][0]) == pytest.approx((1 + np.exp(-1), np.exp(-1)))


def test_closed_circuit_without_a_reference_says_so():
    model = graph("a j b k a, j U, k R", a=bg.Zero(), b=bg.Zero(), j=bg.One(), k=bg.One(), U=bg.Se(1.0), R=bg.R(1.0))
    with pytest.raises(bg.ModelError, match="reference"):
        model.compile()


def test_parameter_that_decides_the_order_cannot_change_without_compiling():
    model = graph(
        "S a b, a m b, b L, a R", S=bg.Se(0.0), a=bg.One(), b=bg.Zero(), m=bg.TF(-1.0), L=bg.I(1.0), R=bg.R(1.0)
    )
    system = model.compile()
    assert system.states == []
    with pytest.raises(bg.ModelError, match="'m.value' decides"):
        system.simulate(1, parameters={"m.value": 2.0})


def test_models_can_be_copied_and_systems_pickled(tanks):
    twin = copy.deepcopy(two_tanks.build())
    twin["pump"].flow = 2.0
    assert twin.compile().inputs["pump.flow"] == 2.0
    tanks.simulate(1)
    assert pickle.loads(pickle.dumps(tanks)).simulate([50])["L1"] == tanks.simulate([50])["L1"]


def test_quantities_are_taken_wherever_a_number_is(tanks):
    units = pint.UnitRegistry()
    plant = graph(
        "pump upper pipe lower outlet drain",
        pump=FlowSource(flow="60 kg/min"),
        upper=Tank(area="1000 cm2", level=50 * units.cm),
        pipe=Valve(cd=0.02, opening="100 %"),
        lower=Tank(area="0.1 m^2", level="200 mm"),
        outlet=Valve(cd="0.01 kg/(s Pa**0.5)"),
        drain=Drain(pressure="0 bar"),
    )
    run = plant.compile().simulate(
        "10 min",
        inputs={"drain.pressure": "5 mbar"},
        parameters={"lower.area": 2000 * units.cm**2},
        initial={"upper.level": "1 ft"},
        faults=[bg.Fault("pipe.blockage", size="30 %", start="5 min", end=0.1 * units.hour)],
    )
    plain = tanks.simulate(
        600,
        inputs={"drain.pressure": 500},
        parameters={"lower.area": 0.2},
        initial={"upper.level": 0.3048},
        faults=[bg.Fault("pipe.blockage", size=0.3, start=300, end=360)],
    )
    np.testing.assert_allclose(run["lower.level"], plain["L2"], rtol=1e-7)
    assert tanks.simulate(np.array([1.0, 2.0]) * units.minute).time.tolist() == [60, 120]


def test_sensor_and_input_use_their_own_unit_in_results_logs_noise_and_bias():
    plant = graph(
        "feed tank",
        feed=FlowSource(flow=bg.Input(30, unit="kg/min"), temperature="25 degC"),
        tank=Tank(area=1, level=1, temperature="77 degF"),
    )
    plant.add("T", bg.Sensor(plant["tank"].temperature, unit="degF"))
    plant.add("copy", Limit(input=plant["T"], high="100 degC"))
    run = plant.compile().simulate(
        100, inputs={"feed.flow": "1 kg/s"}, faults=[bg.Fault("T.bias", size="5 K", start=50)]
    )
    log = run.log(noise={"T": "1 degC"}, seed=0)
    assert (run["T"][0], run["T"][-1], run["copy"][-1]) == pytest.approx((77, 86, 303.15))
    assert (log["feed.flow"].iloc[0], run["tank.mass"][-1]) == pytest.approx((60, 1100))
    assert (log["T"] - run["T"]).std() == pytest.approx(1.8, rel=0.1)


def test_bare_elements_take_quantities():
    system = graph(
        "U j C, j R", U=bg.Se("5 mV"), j=bg.One(), R=bg.R("2 kohm"), C=bg.C("1 uF", initial="1 nC")
    ).compile()
    assert system.simulate(["2 ms"], parameters={"R.value": "1 kohm"})["C.e"][0] == pytest.approx(
        5e-3 - 4e-3 * np.exp(-2), rel=1e-6
    )
    with pytest.raises(bg.ModelError, match="'R.value'.*cannot be converted"):
        system.simulate(1, parameters={"R.value": "1 kg"})


def line(**changes):
    parts = {"feed": FlowSource(flow=1), "tank": Tank(area=1), "valve": Valve(cd=0.1), "drain": Drain()} | changes
    return graph("feed tank valve drain", **parts)


def sensed(variable, **options):
    model = line()
    model.add("S", bg.Sensor(variable(model), **options))
    return model.compile()


def driven(signal, target):
    model = line()
    model.connect(signal(model), target(model))
    return model.compile()


MISTAKES = {
    "'tank.area' must be above 0 m2, not -1": lambda: line(tank=Tank(area=-1)),
    "'tank.area' must be a finite number, not nan": lambda: line(tank=Tank(area=float("nan"))),
    "'R.value' must be a finite number": lambda: graph("R R", R=bg.R(float("nan"))),
    "'tank.area': kg cannot be converted to m2": lambda: line(tank=Tank(area="2 kg")),
    "'tank.area': 'blorps' is not a unit": lambda: line(tank=Tank(area="2 blorps")),
    "is not a unit": lambda: line(tank=Tank(area="2 m**9**9**9**9")),
    r"'tank.area': \[1, 2\] is not a number": lambda: line(tank=Tank(area=[1, 2])),
    "'valve.opening' must be at most 1": lambda: line(valve=Valve(cd=1, opening=50)),
    "Tank has no keyword 'aera'. Did you mean 'area'": lambda: Tank(aera=1),
    "Tank needs 'area'": Tank,
    "Tank takes its arguments by keyword": lambda: Tank(1.0),
    "no keyword 'intial'. Did you mean 'initial'": lambda: bg.C(1.0, intial=2),
    "no keyword 'kk'. Did you mean 'k'": lambda: bg.R("e = k*f", k=1, kk=2),
    "has no 'tnak'. Did you mean 'tank'": lambda: line()["tnak"],
    "'tank' has no 'levle'. Did you mean 'level'": lambda: line()["tank"].levle,
    "'tank' has no 'aera'. Did you mean 'area'": lambda: setattr(line()["tank"], "aera", 2.0),
    "already has a part named 'tank'": lambda: line().add("tank", Drain()),
    "cannot name a part": lambda: line().add("a.b", Drain()),
    r"Write Drain\(...\)": lambda: line().add("x", Drain),
    "is empty": lambda: bg.Model("m").compile(),
    "port 'valve.outlet' is open": lambda: graph("tank valve", tank=Tank(area=1), valve=Valve(cd=1)).compile(),
    "Port 2 of 'gear'": lambda: graph("U gear", U=bg.Se(1), gear=bg.TF(2)).compile(),
    "'R' is not connected": lambda: graph("S C", S=bg.Sf(1), C=bg.C(1), R=bg.R(1)).compile(),
    "'C' has more bonds": lambda: graph("S C R", S=bg.Sf(1), C=bg.C(1), R=bg.R(1)).compile(),
    "'a' and 'b' both set the pressure": lambda: graph("a b", a=Tank(area=1), b=Tank(area=1)).compile(),
    "'a' and 'b' both set the flow at 'j'": lambda: graph(
        "a j R, b j", a=bg.Sf(1), b=bg.Sf(2), j=bg.One(), R=bg.R(1)
    ).compile(),
    "'a.source' and 'b.source' both set the effort": lambda: graph("a b", a=Ambient(), b=Ambient()).compile(),
    r"cannot be connected to 'wall': 'valve' offers valve.outlet \(stream\)": lambda: graph(
        "valve wall", valve=Valve(cd=1), wall=Wall(ua=1)
    ),
    "'U' .electrical.* is joined to 'R' .heat": lambda: graph(
        "U j R", U=bg.Se(1, domain="electrical"), j=bg.One(), R=bg.R(1, domain="heat")
    ).compile(),
    "'R.value' is in kg/s, but it is joined to 'U.value'": lambda: graph(
        "U R", U=bg.Se("5 V"), R=bg.R("2 kg/s")
    ).compile(),
    "'R.value' is in m, which fits no known domain": lambda: graph("U R", U=bg.Se(5), R=bg.R("2 m")).compile(),
    "'R.k' is in kg": lambda: graph("U R", U=bg.Se("5 V"), R=bg.R("e = k*f*abs(f)", k="2 kg")).compile(),
    "The unit of 'S': degC cannot be converted to m": lambda: sensed(lambda model: model["tank.level"], unit="degC"),
    "'S' is given the whole of 'tank'|'S.variable' is given the whole of 'tank'": lambda: sensed(
        lambda model: model["tank"]
    ),
    "reads 'tank.levle'.*Did you mean 'tank.level'": lambda: sensed(lambda model: "tank.levle"),
    "reads 'tank.concentration.X'": lambda: sensed(lambda model: model["tank"].concentration["X"]),
    "never added": lambda: sensed(lambda model: Tank(area=1).level),
    "'tank.level' does not suit 'feed.flow'": lambda: driven(
        lambda model: model["tank.level"], lambda model: model["feed.flow"]
    ),
    "'tank.level' is worked out by the model": lambda: driven(
        lambda model: model["valve.flow"], lambda model: model["tank.level"]
    ),
    "not clear what 'tank.pressure' drives in 'drain'": lambda: driven(
        lambda model: model["tank.pressure"], lambda model: model["drain"]
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake_gets_one_line_that_names_it(message):
    with pytest.raises(bg.ModelError, match=message) as caught:
        MISTAKES[message]()
    assert "\n" not in str(caught.value)


def test_ambiguous_connection_lists_the_ports():
    class Splitter(bg.Component):
        hot, warm, cold = bg.HeatPort(), bg.HeatPort(), bg.HeatPort()

    with pytest.raises(bg.ModelError, match=r"several ways.*splitter.hot.*splitter.warm.*splitter.cold"):
        graph("heater splitter", heater=HeatSource(power=1), splitter=Splitter())


def test_component_cannot_be_in_two_places():
    jacket = Jacket(ua=1)
    model = bg.Model("m")
    for name in "ab":
        model.add(name, CSTR(volume=1, jacket=jacket))
    with pytest.raises(bg.ModelError, match="'a.jacket' is added again as 'b.jacket'"):
        model.compile()


def test_output_of_a_plain_integrator_can_be_read():
    class Integrator(bg.Component):
        input = bg.SignalInput(None, "the rate")
        output = bg.State(None, "its integral", default=0.0)

        def build(self):
            self.equation("der(output) = input")

    model = bg.Model()
    model.add("total", bg.Sensor(model.add("sum", Integrator(input=2 * bg.t))))
    assert model.compile().simulate(3)["total"][-1] == pytest.approx(9)


def test_signal_into_a_component_that_was_never_added_is_left_out_with_a_warning():
    model, stray = bg.Model(), bg.Sensor()
    model.connect(model.add("u", bg.Input(1.0)), stray)
    with pytest.warns(bg.ModelWarning, match="'Sensor' was never added") as caught:
        assert model.compile().outputs == []
    assert caught[0].filename == __file__
    model.add("reader", bg.Sensor(stray))
    with pytest.raises(bg.ModelError, match="never added"):
        model.compile()
